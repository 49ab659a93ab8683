//! tower-weir on each framework, over loopback sockets: `cargo test -p tower-weir-frameworks`.
//!
//! Clients bind to 127.0.0.x to have addresses of their own. macOS needs aliases for those.

#[macro_use]
mod harness;

mod actix;
mod conformance;
mod grpc;
mod other_servers;
mod plain_hyper;
