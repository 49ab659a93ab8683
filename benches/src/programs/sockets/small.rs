//! Small requests that cost much, against a gateway with the shipped policy for Elasticsearch and
//! 2 GiB of address space. All clients have one address.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;
use http::Request;
use http::request::Builder;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout, timeout_at};
use tower_weir_benches::report::{median, note, percentile, target};

use crate::block_on;
use crate::bombs::{self, ENCODINGS, encode, many_indexes};
use crate::client::Client;
use crate::process::{Server, free_address, upstream};

const SHIPPED: &str = include_str!("../../../../examples/gateway/policies/elasticsearch.toml");
const LIMIT_MIB: f64 = 256.0;
const RUN: Duration = Duration::from_secs(8);
const PATIENCE: Duration = Duration::from_secs(5);

struct Gateway {
    server: Server,
    admin: SocketAddr,
}

impl Gateway {
    async fn start(policy: &str) -> Self {
        let policy = policy.replace("\"80%\"", &format!("\"{LIMIT_MIB}MiB\""));
        let admin = free_address();
        let server =
            Server::capped_gateway(&policy, upstream().await, &["--admin", &admin.to_string()]);
        Self { server, admin }
    }

    /// The milliseconds that plain searches, compressed ones and health checks take.
    async fn polite(&self, end: Instant) -> [Vec<f64>; 3] {
        let searches = encode("gzip", "{}\n{\"size\":1}\n");
        let as_polite = |request: Builder| request.header("x-api-key", "polite");
        let plain = || as_polite(Request::get("/books/_search"));
        let compressed =
            || as_polite(Request::post("/films/_msearch")).header("content-encoding", "gzip");
        let times = tokio::join!(
            times(self.server.address, plain, Bytes::new(), end),
            times(self.server.address, compressed, searches, end),
            times(self.admin, || Request::get("/health"), Bytes::new(), end),
        );
        times.into()
    }

    fn report(&self, what: &str, times: [Vec<f64>; 3]) {
        let [plain, compressed, health] = times.map(|times| percentile(times, 0.99));
        let measured = format!(
            "a search {plain:.1} ms, a compressed one {compressed:.1}, /health {health:.1}"
        );
        let met = plain.max(compressed) <= 50.0 && health.is_finite();
        target(&format!("{what}, p99"), measured, "≤ 50 ms", met);
        let peak = self.server.mebibytes("VmHWM");
        let most = 1.25 * LIMIT_MIB;
        target(
            "  its peak",
            format!("{peak:.0} MiB"),
            &format!("≤ {most} MiB"),
            peak <= most,
        );
    }
}

/// One that is not served takes for ever.
async fn times(
    server: SocketAddr,
    request: impl Fn() -> Builder,
    body: Bytes,
    end: Instant,
) -> Vec<f64> {
    let (mut client, mut times) = (Client::connect(server).await, Vec::new());
    while Instant::now() < end {
        let start = Instant::now();
        times.push(
            match timeout(PATIENCE, client.send(request(), body.clone())).await {
                Ok((200, _)) => start.elapsed().as_secs_f64() * 1e3,
                _ => f64::INFINITY,
            },
        );
        sleep(Duration::from_millis(10)).await;
    }
    times
}

/// Each connection sends its next request when it has its answer. Gives how often each status came.
async fn flood(
    server: SocketAddr,
    connections: usize,
    request: impl Fn(usize) -> (Builder, Bytes),
    end: Instant,
) -> BTreeMap<u16, usize> {
    let one = async |number| {
        let mut statuses = Vec::new();
        let send_on = async {
            let mut client = Client::connect(server).await;
            loop {
                let (head, body) = request(number);
                statuses.push(client.send(head.header("x-api-key", "flood"), body).await.0);
                if statuses.last() == Some(&0) {
                    client = Client::connect(server).await;
                }
            }
        };
        timeout_at(end.into(), send_on).await.ok();
        statuses
    };
    let mut counts = BTreeMap::new();
    for status in join_all((0..connections).map(one)).await.concat() {
        *counts.entry(status).or_default() += 1;
    }
    counts
}

pub fn expanding() {
    for encoding in ENCODINGS {
        let bodies = bombs::expanding(encoding);
        block_on(async {
            let (gateway, end) = (Gateway::start(SHIPPED).await, Instant::now() + RUN);
            let bomb = |number: usize| {
                let request = Request::post("/logs/_bulk").header("content-encoding", encoding);
                (request, bodies[number % bodies.len()].clone())
            };
            let (times, statuses) = tokio::join!(
                gateway.polite(end),
                flood(gateway.server.address, 50, bomb, end)
            );
            gateway.report(&format!("beside 50 connections of {encoding}"), times);
            let sizes = bodies.each_ref().map(Bytes::len);
            note(
                "  the flood",
                format!("bodies of {sizes:?} bytes, answers {statuses:?}"),
            );
        });
    }
}

pub fn stalled() {
    let names =
        |line: usize| Vec::from_iter((0..63).map(|n| format!("{:x}", line * 63 + n))).join(",");
    let searches: String = (0..64)
        .map(|line| format!("{{\"index\":\"{}\"}}\n{{}}\n", names(line)))
        .collect();
    let bulk = |encoding| ("_bulk", encoding, encode(encoding, &many_indexes(490)));
    for (path, encoding, body) in [
        bulk("gzip"),
        bulk("br"),
        ("_msearch", "identity", searches.into()),
    ] {
        let head = format!(
            "POST /{path} HTTP/1.1\r\nhost: a\r\ncontent-encoding: {encoding}\r\ncontent-length: {}\r\n\r\n",
            body.len()
        );
        let (start, last) = body.split_at(body.len() - 8);
        block_on(async {
            let (gateway, mut streams) = (Gateway::start(SHIPPED).await, Vec::new());
            let hostile = async {
                for _ in 0..2_000 {
                    let mut stream = TcpStream::connect(gateway.server.address).await.unwrap();
                    stream
                        .write_all(&[head.as_bytes(), start].concat())
                        .await
                        .unwrap();
                    streams.push(stream);
                    tokio::task::yield_now().await;
                }
                sleep(RUN / 4).await;
                for stream in &mut streams {
                    stream.write_all(last).await.ok();
                    tokio::task::yield_now().await;
                }
            };
            let (times, ()) = tokio::join!(gateway.polite(Instant::now() + RUN * 2), hostile);
            let what = format!(
                "beside 2,000 of {path}, {encoding}, {} bytes, that stall and then all end",
                body.len()
            );
            gateway.report(&what, times);
        });
    }
}

pub fn wildcards() {
    for count in [2_000, 19_999] {
        let limit = |n| format!("limits.l{n} = {{ match.index = 't{n}', rate = '1000000/s' }}\n");
        let policy = format!(
            "engine = 'elasticsearch'\n{}",
            String::from_iter((0..count).map(limit))
        );
        block_on(async {
            let gateway = Gateway::start(&policy).await;
            let address = gateway.server.address;
            let polite = |end| times(address, || Request::get("/t7/_search"), Bytes::new(), end);
            let alone = median(polite(Instant::now() + RUN / 2).await);
            let (before, end) = (gateway.server.mebibytes("VmHWM"), Instant::now() + RUN);
            let wildcard = |_| (Request::get("/_search"), Bytes::new());
            let (times, statuses) = tokio::join!(polite(end), flood(address, 8, wildcard, end));
            let (usual, p99) = (median(times.clone()), percentile(times, 0.99));
            let measured = format!("median {usual:.2} ms, and {alone:.2} alone; p99 {p99:.1} ms");
            target(
                &format!("beside 8 clients that reach {count} limits"),
                measured,
                "p99 ≤ 50 ms",
                p99 <= 50.0,
            );
            let peak = gateway.server.mebibytes("VmHWM");
            note(
                "  the flood",
                format!("answers {statuses:?}; peak {peak:.0} MiB, from {before:.0}"),
            );
        });
    }
}
