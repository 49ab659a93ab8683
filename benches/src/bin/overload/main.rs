//! Overload in virtual time, beside tower's stacks and an adaptive peer.

mod adaptive;
mod backlog;
mod clock;
mod fairness;
mod simulation;

fn main() -> std::process::ExitCode {
    tower_weir_benches::report::run(&[
        ("fairness", fairness::run),
        ("adaptive", adaptive::run),
        ("backlog", backlog::run),
    ])
}
