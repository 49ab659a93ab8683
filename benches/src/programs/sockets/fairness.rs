//! One API key floods the search example, while three polite ones go on searching.
//!
//! The flood comes from eight loopback addresses, so that three times the capacity passes the limit
//! per address. `WEIR_PLOT=FILE` also writes the plot.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use http::Request;
use serde_json::json;
use tokio::time::{Instant, sleep, sleep_until};
use tower_weir_benches::report::{median, note, percentile, target};

use crate::client::Client;
use crate::plot;
use crate::process::Server;

const WORDS: usize = 400;
const FLOOD_ADDRESSES: usize = 8;
pub const FLOOD: std::ops::Range<f64> = 5.0..25.0;
pub const END: f64 = 35.0;

pub struct Sample {
    pub polite: bool,
    pub sent: f64,
    pub latency: f64,
    pub served: bool,
}

pub fn run() {
    let server = Server::search();
    let (capacity, samples) = crate::block_on(async {
        let capacity = load_corpus(server.address).await;
        (capacity, flood(server.address, capacity).await)
    });
    let during = samples.iter().filter(|sample| FLOOD.contains(&sample.sent));
    let polite = during.clone().filter(|sample| sample.polite);
    let served = polite.clone().filter(|sample| sample.served);
    let share = served.clone().count() as f64 / polite.count() as f64;
    let p99 = 1e3 * percentile(served.map(|sample| sample.latency), 0.99);
    let measured = format!("{:.1}% served, p99 {p99:.0} ms", share * 100.0);
    target("polite keys", measured, "≥ 99%", share >= 0.99);

    let ended = samples
        .iter()
        .filter(|s| s.served && FLOOD.contains(&(s.sent + s.latency)));
    let goodput = ended.count() as f64 / (FLOOD.end - FLOOD.start);
    note(
        "goodput",
        format!("{goodput:.0}/s, of {capacity:.0}/s measured with no flood"),
    );
    let waits = during.filter(|s| s.served && !s.polite).map(|s| s.latency);
    note(
        "median latency of the flood's searches",
        format!("{:.1} s", median(waits)),
    );
    if let Ok(path) = std::env::var("WEIR_PLOT") {
        std::fs::write(path, plot::draw(&samples)).unwrap();
    }
}

/// Uploads enough text to make a search real work, and measures the searches per second.
async fn load_corpus(server: SocketAddr) -> f64 {
    let mut random = fastrand::Rng::with_seed(1);
    let mut client = Client::connect(server).await;
    for _ in 0..10 {
        let mut text = || {
            (0..60)
                .map(|_| format!("w{} ", random.usize(..WORDS)))
                .collect::<String>()
        };
        let documents: Vec<_> = (0..10_000)
            .map(|_| json!({"title": "x", "text": text()}))
            .collect();
        let upload =
            Request::post("/indexes/rivers/documents").header("content-type", "application/json");
        assert_eq!(
            client
                .send(upload, json!(documents).to_string().into())
                .await
                .0,
            202
        );
    }
    sleep(Duration::from_secs(8)).await;
    let start = Instant::now();
    let work = async |n: u8| {
        let mut client = Client::connect_from([127, 2, 0, n + 1].into(), server).await;
        for _ in 0..25 {
            assert!(search(&mut client, "warm-up").await);
        }
    };
    join_all((0..16).map(work)).await;
    400.0 / start.elapsed().as_secs_f64()
}

async fn search(client: &mut Client, key: &str) -> bool {
    let words: Vec<_> = (0..30).map(|n| format!("w{n}")).collect();
    let request = Request::get(format!("/indexes/rivers/search?q={}", words.join("+")));
    client
        .send(request.header("x-api-key", key), Bytes::new())
        .await
        .0
        == 200
}

async fn flood(server: SocketAddr, capacity: f64) -> Vec<Sample> {
    let mut random = fastrand::Rng::with_seed(2);
    let mut arrivals = Vec::new();
    let keys = [
        ("flood", 10.0, FLOOD),
        ("a", 0.05, 0.0..END),
        ("b", 0.05, 0.0..END),
        ("c", 0.05, 0.0..END),
    ];
    for (key, load, span) in keys {
        let next = |at: &f64| Some(at - (1.0 - random.f64()).ln() / (load * capacity));
        let times = std::iter::successors(Some(span.start), next);
        arrivals.extend(times.take_while(|at| span.contains(at)).map(|at| (at, key)));
    }
    arrivals.sort_by(|a, b| a.0.total_cmp(&b.0));

    let (start, mut idle) = (Instant::now(), HashMap::<_, Arc<Mutex<Vec<_>>>>::new());
    let mut searches = Vec::new();
    for (n, (sent, key)) in arrivals.into_iter().enumerate() {
        sleep_until(start + Duration::from_secs_f64(sent)).await;
        let source = match key {
            "flood" => [127, 16, 0, 1 + (n % FLOOD_ADDRESSES) as u8],
            _ => [127, 17, 0, key.as_bytes()[0]],
        };
        let idle = idle.entry(source).or_default().clone();
        searches.push(tokio::spawn(async move {
            let reused = idle.lock().unwrap().pop();
            let mut client = match reused {
                Some(client) => client,
                None => Client::connect_from(source.into(), server).await,
            };
            let served = search(&mut client, key).await;
            idle.lock().unwrap().insert(0, client);
            Sample {
                polite: key != "flood",
                sent,
                latency: start.elapsed().as_secs_f64() - sent,
                served,
            }
        }));
    }
    join_all(searches).await.into_iter().flatten().collect()
}
