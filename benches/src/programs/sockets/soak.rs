//! Five minutes on the gateway, with ten million distinct keys, slow uploads, disconnects, stalled
//! readers and expensive queries, in a fleet whose policy keeps changing.

use std::cell::Cell;
use std::fmt::Write;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::{join, join_all, join3, join5};
use http::Request;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::sleep;
use tower_weir_benches::report::{note, target};

use crate::client::Client;
use crate::hostile::{engine, keep_changing, never_read, search_as};
use crate::process::Server;
use crate::redis_server::Redis;

const RUN: Duration = Duration::from_secs(300);
const INDEXES_PER_BULK: u64 = 1_000;
/// The documented bound: the policy's memory limit, which leaves room for two full key tables of at
/// most 38 MB each.
const MEMORY_LIMIT: f64 = 160.0;

// `indexes` only watches, since an enforced limit would stop looking at the first refusal.
const POLICY: &str = r#"
engine = "elasticsearch"
clients.exempt_paths = ["/health"]
connections.max = 2000
memory = { limit = "160MiB", max_hold = "5s", body_timeout = "2s" }
limits.keys = { match = { action = "search", index = "logs" }, per = "api_key", rate = "1/3min" }
limits.indexes = { match.action = "write", per = "index", operations = "1/min", watch = true }
limits.slots = { match.index = ["logs", "i*"], concurrency = 16, max_wait = "1s", fair_by = "api_key", max_body = "8MiB" }

[limits.backend]
match = { action = "search", index = ["cheap", "expensive", "large"] }
concurrency = 8
shared_concurrency = true
max_wait = "5s"
fair_by = "header:x-known"
"#;

struct Soak {
    gateway: SocketAddr,
    start: Instant,
    api_keys: Cell<u64>,
    indexes: Cell<u64>,
}

pub fn run() {
    crate::block_on(async {
        let redis = Redis::start();
        let store = format!(
            "[store]\nredis = '{}'\nsecret = 'soak'\nfleet = true\ntimeout = '2s'",
            redis.url
        );
        let server = Server::gateway(&format!("{POLICY}{store}"), engine().await, &[]);
        let soak = Soak {
            gateway: server.address,
            start: Instant::now(),
            api_keys: Cell::new(0),
            indexes: Cell::new(0),
        };
        let (gateway, end) = (soak.gateway, soak.start + RUN);
        let changes = std::thread::spawn(move || keep_changing(&store, end));
        let known = join3(
            search_as("polite", "cheap", gateway, end),
            join_all((0..16).map(|_| search_as("greedy", "expensive", gateway, end))),
            join_all((0..12).map(|_| never_read(gateway, end))),
        );
        let strangers = join5(
            soak.watch(&server),
            join_all((0..16).map(|_| soak.search())),
            soak.write(),
            join_all((0..50).map(|seed| soak.upload_badly(seed, true))),
            join_all((0..10).map(|seed| soak.upload_badly(seed, false))),
        );
        let (((sent, served), ..), ((checks, failed, peaks), ..)) = join(known, strangers).await;

        let last = changes.join().unwrap();
        let has_last = server.policy_text().contains(&last);
        target("the gateway's file has", &last, "the last change", has_last);
        let measured = format!("{served} of {sent} served");
        target(
            "polite searches",
            measured,
            "≥ 99%",
            served * 100 >= sent * 99,
        );

        let (api_keys, indexes) = (soak.api_keys.get(), soak.indexes.get());
        let measured = format!("{api_keys} API keys and {indexes} indexes");
        target(
            "distinct keys",
            measured,
            "≥ 10,000,000",
            api_keys + indexes >= 10_000_000,
        );
        note("peak MiB in each minute", format!("{peaks:.0?}"));
        let (peak, growth) = (server.mebibytes("VmHWM"), peaks[4] / peaks[2]);
        let measured = format!("peak {peak:.0} MiB; the last minute is {growth:.2}× the third");
        target(
            "memory",
            measured,
            "≤ 160 MiB, ≤ 1.1×",
            peak <= MEMORY_LIMIT && growth <= 1.1,
        );
        target(
            "health checks",
            format!("{failed} of {checks} failed"),
            "none",
            failed == 0,
        );
    });
}

impl Soak {
    fn goes_on(&self) -> bool {
        self.start.elapsed() < RUN
    }

    /// Checks health on a new connection each time, and notes the peak memory of each minute.
    async fn watch(&self, server: &Server) -> (u32, u32, [f64; 5]) {
        let (mut checks, mut failed, mut peaks) = (0, 0, [0.0f64; 5]);
        while self.goes_on() {
            let check = async { Client::connect(self.gateway).await.get("/health").await };
            checks += 1;
            failed +=
                u32::from(tokio::time::timeout(Duration::from_secs(1), check).await != Ok(200));
            let peak = &mut peaks[(self.start.elapsed().as_secs() / 60).min(4) as usize];
            *peak = peak.max(server.mebibytes("VmRSS"));
            sleep(Duration::from_millis(100)).await;
        }
        (checks, failed, peaks)
    }

    async fn search(&self) {
        let mut client = Client::connect(self.gateway).await;
        while self.goes_on() {
            let key = self.api_keys.replace(self.api_keys.get() + 1);
            let request = Request::get("/logs/_search").header("x-api-key", format!("{key:064}"));
            assert_ne!(client.send(request, Bytes::new()).await.0, 0);
        }
    }

    async fn write(&self) {
        let mut client = Client::connect(self.gateway).await;
        let mut pace = tokio::time::interval(Duration::from_millis(40));
        while self.goes_on() {
            let first = self.indexes.replace(self.indexes.get() + INDEXES_PER_BULK);
            let mut body = String::new();
            for index in first..first + INDEXES_PER_BULK {
                writeln!(body, "{{\"index\":{{\"_index\":\"i{index}\"}}}}\n{{}}").unwrap();
            }
            assert_ne!(client.send(Request::post("/_bulk"), body.into()).await.0, 0);
            pace.tick().await;
        }
    }

    /// Declares 2 MiB, sends a random part of it, and then trickles or leaves.
    async fn upload_badly(&self, seed: u64, trickles: bool) {
        let mut random = fastrand::Rng::with_seed(seed);
        let lines = format!("{{\"index\":{{}}}}\n{{\"text\":\"{:1000}\"}}\n", "").repeat(2_000);
        let head =
            "POST /logs/_bulk HTTP/1.1\r\nhost: localhost\r\ncontent-length: 2097152\r\n\r\n";
        while self.goes_on() {
            let mut stream = TcpStream::connect(self.gateway).await.unwrap();
            let (first, rest) = lines.as_bytes().split_at(random.usize(..lines.len() - 100));
            let upload = async {
                stream.write_all(head.as_bytes()).await?;
                stream.write_all(first).await?;
                for byte in rest.iter().take(if trickles { 100 } else { 0 }) {
                    sleep(Duration::from_millis(200)).await;
                    stream.write_all(&[*byte]).await?;
                }
                std::io::Result::Ok(())
            };
            tokio::time::timeout(Duration::from_secs(10), upload)
                .await
                .ok();
            drop(stream);
            sleep(Duration::from_millis(500)).await;
        }
    }
}
