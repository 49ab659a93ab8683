//! The soak's clients that hurt others, the polite one beside them, and its changing fleet.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::Request;
use bytes::Bytes;
use http_body_util::BodyExt;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tower_weir::policy::{Limit, Policy, PolicyLayer};

use crate::client::Client;
use crate::process::spawn;

/// More than the sockets' buffers hold.
static LARGE: [u8; 16 << 20] = [0; 16 << 20];

/// The index `expensive` takes half a second, and `large` has a large answer.
pub async fn engine() -> SocketAddr {
    spawn(Router::new().fallback(async |request: Request| {
        let (head, mut body) = request.into_parts();
        while let Some(Ok(_)) = body.frame().await {}
        match head.uri.path() {
            "/large/_search" => return &LARGE[..],
            "/expensive/_search" => sleep(Duration::from_millis(500)).await,
            _ => {}
        }
        b"{}"
    }))
    .await
}

/// Gives how many searches it sent, and how many of them were served.
pub async fn search_as(key: &str, index: &str, gateway: SocketAddr, end: Instant) -> (u32, u32) {
    let (mut client, mut sent, mut served) = (Client::connect(gateway).await, 0, 0);
    while Instant::now() < end {
        let request = http::Request::get(format!("/{index}/_search")).header("x-known", key);
        served += u32::from(client.send(request, Bytes::new()).await.0 == 200);
        sent += 1;
        sleep(Duration::from_millis(50)).await;
    }
    (sent, served)
}

/// Asks for a large answer, reads none of it, and comes back after a while.
pub async fn never_read(gateway: SocketAddr, end: Instant) {
    let head = b"GET /large/_search HTTP/1.1\r\nhost: localhost\r\nx-known: deaf\r\n\r\n";
    while Instant::now() < end {
        let mut stream = TcpStream::connect(gateway).await.unwrap();
        timeout(Duration::from_secs(1), stream.write_all(head))
            .await
            .ok();
        sleep(Duration::from_secs(10)).await;
    }
}

/// Joins the fleet, and replaces a limit of its policy each second. Gives the name of the last.
pub fn keep_changing(store: &str, end: Instant) -> String {
    let layer = PolicyLayer::new(Policy::from_toml(store).unwrap()).unwrap();
    let (handle, mut last) = (layer.handle(), String::new());
    for number in (1..).take_while(|_| Instant::now() < end) {
        let limit = format!(r#"{{"per": "ip", "rate": "{}/s"}}"#, 1_000_000 + number);
        let (name, limit) = (
            format!("change-{number}"),
            Limit::from_json(&limit).unwrap(),
        );
        handle.set_limit(&name, limit).unwrap();
        if number > 1 {
            handle.remove_limit(&last).unwrap();
        }
        last = name;
        std::thread::sleep(Duration::from_secs(1));
    }
    last
}
