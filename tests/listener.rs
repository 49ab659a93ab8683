//! Connection limits over loopback sockets, under `axum::serve` and under plain hyper.

// Other systems have only 127.0.0.1 unless more are configured.
#![cfg(target_os = "linux")]

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::Duration;

use axum::{Router, routing::get};
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{sleep, timeout};
use tower::ServiceExt;
use tower_weir::key::ClientIp;
use tower_weir::listener::ConnectionLimit;
use tower_weir::{AddressList, ConcurrencyLimitLayer, EmergencyBlock, Quota, RateLimitLayer};

const PATIENCE: Duration = Duration::from_secs(30);
const CLOSED: Option<u16> = None;
const OK: Option<u16> = Some(200);

#[derive(Clone, Copy, Debug)]
enum Stack {
    Axum,
    Hyper,
}

const STACKS: [Stack; 2] = [Stack::Axum, Stack::Hyper];

struct Server(SocketAddr);

impl Server {
    async fn start(stack: Stack, limit: &ConnectionLimit, app: Router) -> Self {
        let listener = limit.listen(TcpListener::bind("127.0.0.1:0").await.unwrap());
        let address = listener.local_addr().unwrap();
        tokio::spawn(async move {
            if let Stack::Axum = stack {
                let app = app.into_make_service_with_connect_info::<SocketAddr>();
                axum::serve(listener.for_axum(), app).await.unwrap();
                return;
            }
            loop {
                let (stream, peer) = listener.accept().await;
                let app = app
                    .clone()
                    .map_request(move |mut request: http::Request<_>| {
                        request.extensions_mut().insert(peer);
                        request
                    });
                let (stream, app) = (TokioIo::new(stream), TowerToHyperService::new(app));
                tokio::spawn(http1::Builder::new().serve_connection(stream, app));
            }
        });
        Self(address)
    }

    /// Connects from 127.0.0.`host`.
    async fn connect(&self, host: u8) -> Client {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, host], 0).into()).unwrap();
        Client(socket.connect(self.0).await.unwrap())
    }

    /// Sends a request from each host in turn, and leaves the connections open.
    async fn expect(&self, steps: &[(u8, Option<u16>)]) -> Vec<Client> {
        let mut clients = Vec::new();
        for (at, &(host, status)) in steps.iter().enumerate() {
            let mut client = self.connect(host).await;
            assert_eq!(client.get("/").await, status, "step {at} of {steps:?}");
            clients.push(client);
        }
        clients
    }
}

struct Client(TcpStream);

impl Client {
    async fn get(&mut self, path: &str) -> Option<u16> {
        self.ask(path).await;
        self.status().await
    }

    /// HEAD, so that no response has a body to skip.
    async fn ask(&mut self, path: &str) {
        let request = format!("HEAD {path} HTTP/1.1\r\nhost: test\r\n\r\n");
        self.0.write_all(request.as_bytes()).await.ok();
    }

    async fn status(&mut self) -> Option<u16> {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            let byte = timeout(PATIENCE, self.0.read_u8()).await;
            head.push(byte.expect("neither answered nor closed").ok()?.into());
        }
        Some(head[9..12].parse().unwrap())
    }
}

fn app() -> Router {
    Router::new().route("/", get(async || {}))
}

fn list(addresses: &str) -> AddressList {
    addresses.parse().unwrap()
}

async fn until(condition: impl Fn() -> bool) {
    let poll = async {
        while !condition() {
            sleep(Duration::from_millis(5)).await;
        }
    };
    timeout(PATIENCE, poll).await.expect("it never came true");
}

#[tokio::test]
async fn client_ip_sees_the_peer() {
    for stack in STACKS {
        let app = app().layer(RateLimitLayer::new(Quota::per_day(1)).per(ClientIp::new()));
        let server = Server::start(stack, &ConnectionLimit::new(), app).await;
        server.expect(&[(2, OK), (2, Some(429)), (3, OK)]).await;
    }
}

#[tokio::test]
async fn caps_hold_in_total_and_per_address_until_connections_close() {
    for stack in STACKS {
        let limit = ConnectionLimit::new().max(3).max_per_ip(2);
        let server = Server::start(stack, &limit, app()).await;
        for round in 1..=2 {
            let steps = [(2, OK), (2, OK), (2, CLOSED), (3, OK), (4, CLOSED)];
            let clients = server.expect(&steps).await;
            let stats = limit.stats();
            assert_eq!((stats.open, stats.admitted), (3, 3 * round));
            assert_eq!(
                (stats.rejected_for.max_per_ip, stats.rejected_for.max),
                (round, round)
            );
            drop(clients);
            until(|| limit.stats().open == 0).await;
        }
    }
}

#[tokio::test]
async fn listeners_share_a_limit_that_can_change() {
    let limit = ConnectionLimit::new().max(1);
    let first = Server::start(Stack::Axum, &limit, app()).await;
    let second = Server::start(Stack::Hyper, &limit, app()).await;
    let _open = first.expect(&[(2, OK)]).await;
    second.expect(&[(3, CLOSED)]).await;
    let _ = limit.max(2);
    second.expect(&[(3, OK), (4, CLOSED)]).await;
}

#[tokio::test]
async fn the_rate_is_spent_only_by_connections_that_get_in() {
    for stack in STACKS {
        let limit = ConnectionLimit::new().rate(Quota::per_day(2)).max_per_ip(1);
        let server = Server::start(stack, &limit, app()).await;
        let steps = [(2, OK), (2, CLOSED), (3, OK), (4, CLOSED)];
        server.expect(&steps).await;
        assert_eq!(limit.stats().rejected_for.rate_limited, 1);
    }
}

#[tokio::test]
async fn the_rate_warms_up_from_zero() {
    let warming = |warmup| {
        ConnectionLimit::new()
            .rate(Quota::per_second(100))
            .warmup(warmup)
    };
    let cold = Server::start(Stack::Axum, &warming(Duration::from_secs(1 << 24)), app()).await;
    cold.expect(&[(2, CLOSED)]).await;

    let warm = Server::start(Stack::Axum, &warming(Duration::from_millis(20)), app()).await;
    sleep(Duration::from_millis(100)).await;
    warm.expect(&[(2, OK)]).await;
}

#[tokio::test]
async fn the_lists_close_a_connection_before_it_has_sent_anything() {
    for stack in STACKS {
        let limit = ConnectionLimit::new().allow(list("127.0.0.0/29"));
        let limit = limit.deny(list("127.0.0.3"));
        let server = Server::start(stack, &limit, app()).await;
        for host in [3, 8] {
            assert_eq!(server.connect(host).await.status().await, CLOSED);
        }
        server.expect(&[(2, OK)]).await;
        assert_eq!(limit.stats().rejected_for.address_denied, 2);
    }
}

#[tokio::test]
async fn exempt_addresses_skip_everything_and_use_up_nothing() {
    for stack in STACKS {
        let limit = ConnectionLimit::new()
            .max(1)
            .max_per_ip(1)
            .rate(Quota::per_day(1));
        let limit = limit.deny(list("127.0.0.9")).exempt(list("127.0.0.9"));
        let server = Server::start(stack, &limit, app()).await;
        let steps = [(9, OK), (9, OK), (2, OK), (3, CLOSED), (9, OK)];
        server.expect(&steps).await;
    }
}

#[tokio::test]
async fn a_block_answers_waiters_and_closes_all_but_the_exempt_until_it_is_lifted() {
    for stack in STACKS {
        let block = EmergencyBlock::new();
        let limit = ConnectionLimit::new()
            .exempt(list("127.0.0.9"))
            .blocked_by(&block);
        let slots = ConcurrencyLimitLayer::new(1)
            .queue(9, PATIENCE)
            .blocked_by(&block);
        let handle = slots.handle();
        let queued = get(std::future::pending::<()>).layer(slots);
        let server = Server::start(stack, &limit, app().route("/queued", queued)).await;

        let mut clients = server.expect(&[(9, OK), (2, OK), (3, OK), (4, OK)]).await;
        let [exempt, idle, running, waiting] = &mut clients[..] else {
            unreachable!()
        };
        running.ask("/queued").await;
        until(|| handle.stats().in_flight == 1).await;
        waiting.ask("/queued").await;
        until(|| handle.stats().queued == 1).await;

        block.set_enabled(true);
        assert_eq!(waiting.status().await, Some(503), "{stack:?}");
        for client in [idle, running, waiting, &mut server.connect(5).await] {
            assert_eq!(client.status().await, CLOSED, "{stack:?}");
        }
        assert_eq!(exempt.get("/").await, OK);
        until(|| limit.stats().open == 1).await;
        assert_eq!(
            (limit.stats().rejected_for.blocked, handle.stats().in_flight),
            (4, 0)
        );

        block.set_enabled(false);
        server.expect(&[(2, OK)]).await;
    }
}

#[tokio::test]
async fn a_block_closes_a_connection_whose_halves_are_in_two_tasks() {
    for writer_is_stuck in [false, true] {
        let block = EmergencyBlock::new();
        let limit = ConnectionLimit::new().blocked_by(&block);
        let listener = limit.listen(TcpListener::bind("127.0.0.1:0").await.unwrap());
        let address = listener.local_addr().unwrap();
        let mut client = TcpStream::connect(address).await.unwrap();
        let (mut reader, mut writer) = tokio::io::split(listener.accept().await.0);

        let reading = tokio::spawn(async move { reader.read_u8().await });
        tokio::task::yield_now().await;
        // It polls after the reader, and keeps its half when it is done.
        let writing = tokio::spawn(async move {
            while writer.write_all(&[0; 1 << 16]).await.is_ok() && writer_is_stuck {}
            writer
        });
        client.read_u8().await.unwrap();

        block.set_enabled(true);
        let error = timeout(PATIENCE, reading).await.unwrap().unwrap();
        assert_eq!(error.unwrap_err().kind(), ErrorKind::ConnectionAborted);
        let _writer = timeout(PATIENCE, writing).await.unwrap();
        let mut rest = tokio::io::sink();
        let closed = timeout(PATIENCE, tokio::io::copy(&mut client, &mut rest));
        closed.await.unwrap().unwrap();
        assert_eq!(limit.stats().rejected_for.blocked, 1);
    }
}

#[cfg(feature = "policy")]
#[tokio::test]
async fn a_limit_from_a_policy_follows_its_changes_and_its_block() {
    use tower_weir::policy::{Policy, PolicyLayer};

    let layer = PolicyLayer::new(Policy::default()).unwrap();
    let handle = layer.handle();
    let limit = ConnectionLimit::from_policy(&handle).deny("127.0.0.4".parse().unwrap());
    let server = Server::start(Stack::Axum, &limit, app().layer(layer)).await;
    #[rustfmt::skip]
    let versions: [(&str, &[_]); 6] = [
        ("connections.max = 1\nclients.exempt = '127.0.0.9'", &[(2, OK), (3, CLOSED), (9, OK)]),
        ("connections.max_per_ip = 1\nclients.trusted_proxies = '127.0.0.3'", &[(2, OK), (2, CLOSED), (3, OK), (3, OK)]),
        ("connections.rate = '1/day'", &[(2, OK), (3, CLOSED)]),
        ("connections.max = 0\nenabled = false", &[(2, OK), (4, CLOSED)]),
        ("connections = {}\nclients.deny = '127.0.0.2'", &[(2, CLOSED), (3, OK)]),
        ("clients.deny = '127.0.0.2'", &[(2, Some(403)), (3, OK)]),
    ];
    for (toml, steps) in versions {
        handle.set_policy(Policy::from_toml(toml).unwrap()).unwrap();
        server.expect(steps).await;
        until(|| limit.stats().open == 0).await;
    }
    let mut open = server.expect(&[(3, OK)]).await;
    handle.block().set_enabled(true);
    assert_eq!(open[0].status().await, CLOSED);
}

#[tokio::test]
async fn on_axum_a_waiter_with_an_unread_body_leaves_with_its_client() {
    let slots = tower_weir::ConcurrencyLimitLayer::new(1).queue(9, Duration::from_secs(600));
    let (stats, never) = (slots.handle(), std::future::pending::<()>);
    let app = axum::Router::new().fallback(never).layer(slots);
    let socket = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = socket.local_addr().unwrap();
    tokio::spawn(axum::serve(ConnectionLimit::new().listen(socket).for_axum(), app).into_future());

    let request = "POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 70000\r\n\r\n".to_owned()
        + &"x".repeat(70_000);
    let mut clients = Vec::new();
    for _ in 0..4 {
        clients.push(TcpStream::connect(address).await.unwrap());
        clients
            .last_mut()
            .unwrap()
            .write_all(request.as_bytes())
            .await
            .unwrap();
    }
    let until = async |holding: u64| {
        while stats.stats().queued + stats.stats().in_flight != holding {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    let all = async {
        until(4).await;
        clients.truncate(2);
        until(2).await;
    };
    tokio::time::timeout(Duration::from_secs(30), all)
        .await
        .unwrap();
}
