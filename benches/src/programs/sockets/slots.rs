//! Twelve slots that three gateways share, under pressure.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::Router;
use futures_util::future::join_all;
use tower_weir_benches::report::target;

use crate::client::Client;
use crate::process::{Server, spawn};
use crate::redis_server::Redis;

const SLOTS: u32 = 12;
const WORK: Duration = Duration::from_millis(50);
const RUN: Duration = Duration::from_secs(15);

#[derive(Default)]
struct Upstream {
    in_flight: u32,
    most: u32,
    busy: Duration,
}

/// The gateway for a client's next request.
type Choice = fn(client: usize) -> usize;

pub fn run() {
    let loads: [(&str, usize, Choice); 4] = [
        ("48 clients, evenly", 48, |client| client % 3),
        (
            "44 clients on one gateway, and 2 on each other",
            48,
            |client| client.saturating_sub(42) / 2,
        ),
        ("48 clients that pick a gateway at random", 48, |_| {
            fastrand::usize(..3)
        }),
        ("18 such clients", 18, |_| fastrand::usize(..3)),
    ];
    for (what, clients, choice) in loads {
        let (most, used) = crate::block_on(press(clients, choice));
        let measured = format!("at most {most} upstream, {:.1}% used", used * 100.0);
        target(what, measured, "≤ 12, ≥ 90%", most <= SLOTS && used >= 0.9);
    }
}

async fn press(clients: usize, choice: Choice) -> (u32, f64) {
    let (redis, seen) = (Redis::start(), Arc::new(Mutex::new(Upstream::default())));
    let gauge = seen.clone();
    let work = async move || {
        let started = Instant::now();
        {
            let mut gauge = gauge.lock().unwrap();
            gauge.in_flight += 1;
            gauge.most = gauge.most.max(gauge.in_flight);
        }
        tokio::time::sleep(WORK).await;
        let mut gauge = gauge.lock().unwrap();
        gauge.in_flight -= 1;
        gauge.busy += started.elapsed();
    };
    let upstream = spawn(Router::new().fallback(work)).await;
    let limit = format!("concurrency = {SLOTS}\nshared_concurrency = true\nmax_wait = '5s'");
    let policy = format!("store.redis = '{}'\n[limits.all]\n{limit}", redis.url);
    let gateways = [(); 3].map(|()| Server::gateway(&policy, upstream, &[]));
    tokio::time::sleep(Duration::from_millis(500)).await;

    let start = Instant::now();
    let client = async |number| {
        let mut connections = join_all(gateways.iter().map(|it| Client::connect(it.address))).await;
        // Or all would finish at the same instant, round after round.
        tokio::time::sleep(WORK.mul_f64(fastrand::f64())).await;
        while start.elapsed() < RUN {
            assert_eq!(connections[choice(number)].get("/").await, 200);
        }
    };
    join_all((0..clients).map(client)).await;
    let seen = seen.lock().unwrap();
    (
        seen.most,
        seen.busy.div_duration_f64(start.elapsed() * SLOTS),
    )
}
