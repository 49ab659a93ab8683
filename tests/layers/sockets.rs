//! Over loopback sockets, on the real clock. Nothing here depends on how fast the machine is.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::Request;
use axum::response::IntoResponse;
use axum::{Router, ServiceExt, routing};
use hyper::client::conn::http2::{SendRequest, handshake};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tower::ServiceBuilder;
use tower_weir::key::ClientIp;
use tower_weir::{BodyLimitLayer, ConcurrencyLimitLayer, IpFilterLayer, Quota, RateLimitLayer};

use crate::support::*;

async fn listen() -> (SocketAddr, TcpListener) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    (listener.local_addr().unwrap(), listener)
}

async fn serve(app: Router) -> SocketAddr {
    let (address, listener) = listen().await;
    let app = app.into_make_service_with_connect_info::<SocketAddr>();
    tokio::spawn(axum::serve(listener, app).into_future());
    address
}

async fn bounded<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(secs(60), work)
        .await
        .expect("no answer")
}

/// Writes a whole HTTP/1 request, and only then reads the response.
async fn exchange(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    path: &str,
    rest: &str,
) -> String {
    let request = format!("POST {path} HTTP/1.1\r\nhost: test\r\nconnection: close\r\n{rest}");
    let mut response = String::new();
    bounded(stream.write_all(request.as_bytes())).await.unwrap();
    bounded(stream.read_to_string(&mut response)).await.unwrap();
    response
}

async fn http1(address: SocketAddr, path: &str, rest: &str) -> String {
    exchange(TcpStream::connect(address).await.unwrap(), path, rest).await
}

/// The status of an empty request to each path, each on a connection of its own.
async fn statuses(address: SocketAddr, paths: &[&str]) -> Vec<u16> {
    let mut statuses = Vec::new();
    for path in paths {
        statuses.push(http1(address, path, "\r\n").await[9..12].parse().unwrap());
    }
    statuses
}

async fn http2(address: SocketAddr) -> SendRequest<Body> {
    let stream = TokioIo::new(TcpStream::connect(address).await.unwrap());
    let (sender, connection) = handshake(TokioExecutor::new(), stream).await.unwrap();
    tokio::spawn(connection);
    sender
}

fn declared(bytes: usize) -> String {
    format!("content-length: {bytes}\r\n\r\n{}", "x".repeat(bytes))
}

fn in_chunks(bytes: usize) -> String {
    format!(
        "transfer-encoding: chunked\r\n\r\n{bytes:x}\r\n{}\r\n0\r\n\r\n",
        "x".repeat(bytes)
    )
}

fn assert_too_large(response: &str) {
    assert!(response.starts_with("HTTP/1.1 413"), "{response}");
    assert!(response.contains(r#"{"error":{"code":"body_too_large""#));
}

#[tokio::test]
async fn routes_and_connections_share_one_state() {
    let layer = || RateLimitLayer::new(Quota::per_hour(1).burst(2));
    let routes = || {
        Router::new()
            .route("/a", routing::any(backend))
            .route("/b", routing::any(backend))
    };
    let (whole, listener) = listen().await;
    let around = ServiceBuilder::new()
        .map_response(IntoResponse::into_response)
        .layer(layer().per(ClientIp::new()))
        .layer(BodyLimitLayer::new(9))
        .service(routes());
    let around = ServiceExt::<Request>::into_make_service_with_connect_info::<SocketAddr>(around);
    tokio::spawn(axum::serve(listener, around).into_future());
    for address in [
        serve(routes().layer(layer())).await,
        serve(routes().route_layer(layer().per(ClientIp::new()))).await,
        whole,
    ] {
        let statuses = statuses(address, &["/a", "/b"].repeat(3)).await;
        assert_eq!(statuses, [200, 200, 429, 429, 429, 429]);
    }
}

#[tokio::test]
async fn the_sockets_peer_is_the_client() {
    for (allowed, status) in [("127.0.0.1", 200), ("192.0.2.1", 403)] {
        let address = serve(app(IpFilterLayer::new().allow(allowed.parse().unwrap()))).await;
        assert_eq!(statuses(address, &["/"]).await, [status]);
    }
}

#[tokio::test]
async fn with_no_peer_address_all_share_a_bucket_and_one_warning_names_the_fix() {
    let (address, listener) = listen().await;
    tokio::spawn(axum::serve(listener, app(hourly(2).per(ClientIp::new()))).into_future());
    assert_eq!(statuses(address, &["/"; 4]).await, [200, 200, 429, 429]);
    assert_eq!(logged("into_make_service_with_connect_info").len(), 1);
}

#[cfg(unix)]
#[tokio::test]
async fn clients_on_a_unix_socket_share_a_bucket() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let listener = tokio::net::UnixListener::bind(&path).unwrap();
    tokio::spawn(axum::serve(listener, app(hourly(1).per(ClientIp::new()))).into_future());
    for status in ["200", "429", "429"] {
        let stream = tokio::net::UnixStream::connect(&path).await.unwrap();
        assert_eq!(&exchange(stream, "/", "\r\n").await[9..12], status);
    }
    assert_eq!(logged("no peer address").len(), 1);
}

#[tokio::test]
async fn calls_on_one_http2_connection_do_not_wait_unseen() {
    let layer = ConcurrencyLimitLayer::new(1).queue(2, secs(600));
    let (handle, gate) = (layer.handle(), Arc::new(Semaphore::new(0)));
    let closed = gate.clone();
    let blocked = move || async move { drop(closed.acquire().await) };
    let mut sender = http2(serve(Router::new().fallback(blocked).layer(layer)).await).await;
    let mut calls = JoinSet::new();
    for _ in 0..10 {
        calls.spawn(sender.send_request(get().path("http://test/").0));
    }
    let mut next = async || {
        bounded(calls.join_next())
            .await
            .unwrap()
            .unwrap()
            .unwrap()
            .status()
    };
    for _ in 0..7 {
        assert_eq!(next().await, 429);
    }
    assert_eq!((handle.stats().in_flight, handle.stats().queued), (1, 2));
    gate.add_permits(1);
    assert_eq!([next().await, next().await, next().await], [200; 3]);
}

#[tokio::test]
async fn a_client_that_hangs_up_frees_its_slot_and_its_place() {
    let layer = ConcurrencyLimitLayer::new(1).queue(1, secs(600));
    let handle = layer.handle();
    let address = serve(
        Router::new()
            .fallback(std::future::pending::<()>)
            .layer(layer),
    )
    .await;
    let until = async |expected| {
        while (handle.stats().in_flight, handle.stats().queued) != expected {
            tokio::time::sleep(ms(2)).await;
        }
    };
    let mut clients = Vec::new();
    for _ in 0..2 {
        let mut client = TcpStream::connect(address).await.unwrap();
        client
            .write_all(b"GET / HTTP/1.1\r\nhost: test\r\n\r\n")
            .await
            .unwrap();
        clients.push(client);
    }
    bounded(until((1, 1))).await;
    drop(clients);
    bounded(until((0, 0))).await;
    assert_eq!(handle.stats().rejected, 0);
}

#[tokio::test]
async fn a_body_with_no_declared_length_is_capped_on_both_protocols() {
    let address = serve(app(BodyLimitLayer::new(1_024))).await;
    assert!(
        http1(address, "/", &in_chunks(1_024))
            .await
            .ends_with("\r\n1024")
    );
    assert_too_large(&http1(address, "/", &in_chunks(1_025)).await);

    let mut sender = http2(address).await;
    for (chunks, each, status, text) in [(32, 32, 200, "1024"), (25, 41, 413, "body_too_large")] {
        let request = chunked(chunks, each).path("http://test/").0;
        let response = bounded(sender.send_request(request)).await.unwrap();
        assert_eq!(response.status(), status);
        let body = bounded(axum::body::to_bytes(Body::new(response.into_body()), MIB)).await;
        assert!(String::from_utf8_lossy(&body.unwrap()).contains(text));
    }
}

#[tokio::test]
async fn a_client_that_writes_before_it_reads_gets_the_refusal() {
    let (capped, closed) = (
        serve(app(BodyLimitLayer::new(1 << 20))).await,
        serve(app(hourly(0))).await,
    );
    for body in [declared(5 * MIB), in_chunks(5 * MIB)] {
        assert_too_large(&http1(capped, "/", &body).await);
        assert!(http1(closed, "/", &body).await.starts_with("HTTP/1.1 429"));
    }
}

#[tokio::test]
async fn a_client_that_asks_first_is_not_told_to_send() {
    let address = serve(app(BodyLimitLayer::new(9))).await;
    assert_too_large(
        &http1(
            address,
            "/",
            "expect: 100-continue\r\ncontent-length: 10\r\n\r\n",
        )
        .await,
    );
}
