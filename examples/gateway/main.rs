//! `weir-gateway` as an example, which also builds with the feature `policy` alone.

#[path = "../../src/bin/weir-gateway/main.rs"]
mod gateway;

fn main() -> std::process::ExitCode {
    gateway::main()
}
