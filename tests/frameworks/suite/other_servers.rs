//! `ConnectionLimit` in servers that accept by themselves, and limits around a real client.

use std::net::SocketAddr;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{future, io};

use axum::{Router, routing::get};
use axum_server::accept::Accept;
use axum_server::tls_rustls::{RustlsAcceptor, RustlsConfig};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::pki_types::{CertificateDer, pem::PemObject};
use tokio_rustls::{TlsConnector, rustls};
use tower::{Layer, ServiceExt};
use tower_weir::key::ClientIp;
use tower_weir::listener::{Connection, ConnectionLimit};
use tower_weir::{EmergencyBlock, Quota, RateLimitLayer, Rejection};

use crate::grpc::echo::{EchoClient, EchoServer};
use crate::harness::{Server, allowance, bounded, connect_from};

#[derive(Clone)]
struct Door(ConnectionLimit);

impl<S> Accept<TcpStream, S> for Door {
    type Stream = Connection;
    type Service = S;
    type Future = future::Ready<io::Result<(Connection, S)>>;

    fn accept(&self, stream: TcpStream, service: S) -> Self::Future {
        let admitted = self.0.admit(stream).map(|connection| (connection, service));
        future::ready(admitted.ok_or(io::ErrorKind::ConnectionRefused.into()))
    }
}

/// A key and its certificate for localhost, in PEM.
fn key_and_certificate() -> Vec<u8> {
    let options = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout - -subj /CN=localhost \
        -addext subjectAltName=DNS:localhost -addext basicConstraints=critical,CA:FALSE";
    let output = Command::new("openssl")
        .args(options.split_whitespace())
        .output();
    output.expect("openssl must be installed").stdout
}

async fn status_over(stream: &mut TlsStream<TcpStream>) -> String {
    stream
        .write_all(b"GET / HTTP/1.1\r\nhost: localhost\r\n\r\n")
        .await
        .unwrap();
    let mut answer = [0; 2_048];
    let length = stream.read(&mut answer).await.unwrap();
    String::from_utf8_lossy(&answer[..length])[9..12].to_owned()
}

#[tokio::test]
#[allow(
    deprecated,
    reason = "ring is far lighter to build than the provider that replaces it"
)]
async fn axum_server_refuses_before_the_handshake_and_closes_in_a_block() {
    rustls::crypto::ring::default_provider()
        .install_default()
        .ok();
    let (pem, block) = (key_and_certificate(), EmergencyBlock::new());
    let connections = ConnectionLimit::new().max_per_ip(1).blocked_by(&block);
    let config = RustlsConfig::from_pem(pem.clone(), pem.clone())
        .await
        .unwrap();
    let acceptor = RustlsAcceptor::new(config).acceptor(Door(connections.clone()));
    let app = Router::new()
        .route("/", get(async || ()))
        .layer(allowance(1).per(ClientIp::new()));
    let (socket, address) = Server::listener();
    let server = axum_server::from_tcp(socket).unwrap().acceptor(acceptor);
    tokio::spawn(server.serve(app.into_make_service_with_connect_info::<SocketAddr>()));

    let mut roots = rustls::RootCertStore::empty();
    roots
        .add(CertificateDer::from_pem_slice(&pem).unwrap())
        .unwrap();
    let client = rustls::ClientConfig::builder().with_root_certificates(roots);
    let client = TlsConnector::from(Arc::new(client.with_no_client_auth()));
    let connect = async |host| {
        client
            .connect(
                "localhost".try_into().unwrap(),
                connect_from(host, address).await,
            )
            .await
    };
    bounded(async {
        let (mut first, mut other) = (connect(2).await.unwrap(), connect(3).await.unwrap());
        assert!(connect(2).await.is_err());
        assert_eq!(status_over(&mut first).await, "200");
        assert_eq!(status_over(&mut other).await, "200");
        assert_eq!(status_over(&mut other).await, "429");
        let stats = connections.stats();
        assert_eq!((stats.open, stats.rejected_for.max_per_ip), (2, 1));

        block.set_enabled(true);
        first.read_to_end(&mut Vec::new()).await.ok();
        assert!(connections.stats().rejected_for.blocked > 0);
    })
    .await;
}

#[tokio::test]
async fn tonic_gets_only_admitted_connections_and_their_addresses() {
    let connections = ConnectionLimit::new().max(2);
    let listener = connections.listen(TcpListener::bind("127.0.0.1:0").await.unwrap());
    let address = listener.local_addr().unwrap();
    let mut server = tonic::transport::Server::builder().layer(allowance(1).per(ClientIp::new()));
    tokio::spawn(
        server
            .add_service(EchoServer)
            .serve_with_incoming(listener.for_tonic()),
    );

    bounded(async {
        let (mut a, mut b) = (
            EchoClient::connect(2, address).await,
            EchoClient::connect(3, address).await,
        );
        assert!(a.unary("hi").await.is_ok() && b.unary("hi").await.is_ok());
        assert_eq!(
            a.unary("hi").await.unwrap_err().code(),
            tonic::Code::ResourceExhausted
        );
        assert_eq!(
            connect_from(4, address)
                .await
                .read(&mut [0])
                .await
                .unwrap_or(0),
            0
        );
        assert_eq!(connections.stats().rejected_for.max, 1);
    })
    .await;
}

#[tokio::test]
async fn a_reqwest_client_waits_for_its_turn_or_is_refused() {
    let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", socket.local_addr().unwrap());
    tokio::spawn(axum::serve(socket, Router::new().fallback(async || "hits")).into_future());
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let request = || client.get(&url).build().unwrap();
    let host = |request: &reqwest::Request| request.url().host_str().map(str::to_owned);

    let (start, pause) = (Instant::now(), Duration::from_millis(50));
    let pace = RateLimitLayer::new(Quota::new(1, pause)).queue(100, Duration::MAX);
    let paced = pace.for_any().per(host).layer(client.clone());
    for _ in 0..3 {
        assert_eq!(
            paced
                .clone()
                .oneshot(request())
                .await
                .unwrap()
                .text()
                .await
                .unwrap(),
            "hits"
        );
    }
    assert!(start.elapsed() >= 2 * pause);

    let closed = allowance(0).for_any().layer(client.clone());
    assert!(
        closed
            .oneshot(request())
            .await
            .unwrap_err()
            .is::<Rejection>()
    );
}
