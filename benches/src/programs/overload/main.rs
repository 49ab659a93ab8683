//! Overload in virtual time, beside tower's stacks and an adaptive peer.

mod adaptive;
mod backlog;
mod clock;
mod fairness;
mod open_loop;
#[path = "../../../../tests/overload/scenarios/mod.rs"]
mod scenarios;
#[path = "../../../../tests/overload/simulation/mod.rs"]
mod simulation;
mod sweep;

fn main() -> std::process::ExitCode {
    tower_weir_benches::report::run(&[
        ("fairness", fairness::run),
        ("adaptive", adaptive::run),
        ("backlog", backlog::run),
        ("scenarios", sweep::fixed),
        ("adaptive-scenarios", sweep::adaptive),
        ("automatic-scenarios", sweep::automatic),
    ])
}
