//! What one call costs, beside governor, tower_governor and actix-governor.

mod actix;
mod heap;
mod layers;
mod limiters;
mod policy;
mod router;
mod scale;
mod sizes;
mod timing;
mod turns;

fn main() -> std::process::ExitCode {
    tower_weir_benches::report::run(&[
        ("limiters", limiters::speed),
        ("table", limiters::table),
        ("layers", layers::run),
        ("router", router::run),
        ("automatic", router::automatic),
        ("turns", turns::run),
        ("actix", actix::run),
        ("policy", policy::run),
        ("scale", scale::run),
        ("sizes", sizes::run),
    ])
}
