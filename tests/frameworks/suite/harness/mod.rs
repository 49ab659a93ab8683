//! One application on axum and on actix-web, and a client for it.

/// Serves an app factory on four workers, with any further settings of `HttpServer`.
macro_rules! serve_actix {
    ($version:expr, $factory:expr $(, $setting:ident($value:expr))*) => {
        $crate::harness::Server::actix($version, move |listener| {
            let server = actix_web::HttpServer::new($factory).workers(4).disable_signals();
            // On a busy machine, the default of 5 s could close a connection that a test still uses.
            let patience = $crate::harness::LONG;
            let server = server.keep_alive(patience).client_request_timeout(patience);
            server$(.$setting($value))*.listen(listener).unwrap().run()
        })
    };
}

mod app;
mod client;
mod server;
mod wire;

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use tokio::net::{TcpSocket, TcpStream};
use tower_weir::{MemoryLayer, MemoryReading, Quota, RateLimitLayer};

pub use client::{Call, Client, Reply, get, post};
pub use server::{Framework, Server, Target};
pub use wire::Wire;

/// Longer than any test, for a wait that must not run out.
pub const LONG: Duration = Duration::from_secs(7_200);
/// For a wait that must run out.
pub const SHORT: Duration = Duration::from_millis(50);

/// Makes a test of each `async fn(Target)` for both frameworks and both versions of HTTP.
macro_rules! on_every_target {
    ($($case:ident),* $(,)?) => {$(
        mod $case {
            on_target!($case, axum_http1, Axum, HTTP_11);
            on_target!($case, axum_http2, Axum, HTTP_2);
            on_target!($case, actix_http1, Actix, HTTP_11);
            on_target!($case, actix_http2, Actix, HTTP_2);
        }
    )*};
}

/// As `on_every_target`, for what only HTTP/1.1 has.
macro_rules! on_http1 {
    ($($case:ident),* $(,)?) => {$(
        mod $case {
            on_target!($case, axum, Axum, HTTP_11);
            on_target!($case, actix, Actix, HTTP_11);
        }
    )*};
}

macro_rules! on_target {
    ($case:ident, $name:ident, $framework:ident, $version:ident) => {
        #[tokio::test]
        async fn $name() {
            let target = $crate::harness::Target {
                framework: $crate::harness::Framework::$framework,
                version: http::Version::$version,
            };
            $crate::harness::bounded(super::$case(target)).await;
        }
    };
}

/// Turns a hang into a failure.
pub async fn bounded<T>(test: impl Future<Output = T>) -> T {
    let outcome = tokio::time::timeout(Duration::from_secs(60), test).await;
    outcome.expect("the test hangs")
}

/// Waits for something that the server does in its own time. Needs [`bounded`] around it.
pub async fn until(holds: impl Fn() -> bool) {
    while !holds() {
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

/// A bucket that gains no token during a test.
pub fn allowance(requests: u64) -> RateLimitLayer {
    RateLimitLayer::new(Quota::per_day(1).burst(requests))
}

/// A memory guard that always reads `used_mib` out of 100 MiB, and so holds above 80.
pub fn memory_at(used_mib: u64) -> MemoryLayer {
    let probe = move || Ok(MemoryReading::new(used_mib << 20, 100 << 20));
    MemoryLayer::new().probe(probe).admit_when_idle(false)
}

/// Connects from 127.0.0.`host`.
pub async fn connect_from(host: u8, server: SocketAddr) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket
        .bind((Ipv4Addr::new(127, 0, 0, host), 0).into())
        .unwrap();
    let stream = socket.connect(server).await.unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}
