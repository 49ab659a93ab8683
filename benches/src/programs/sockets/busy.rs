//! One client floods an app whose searches compute, while a polite one searches ten times a second.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::Request;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};
use tower_weir_benches::report::{median, note, target};

use crate::app;
use crate::client::Client;

/// The flood begins with the server, and figures count from here.
const WARM: Duration = Duration::from_secs(2);
const POLITE_SEARCHES: u32 = 100;
const PAUSE: Duration = Duration::from_millis(100);
/// A polite search that is not answered by then counts as having taken that long.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
struct Flood {
    connections: usize,
    invents_keys: bool,
    /// The last byte of its address. The polite client's is 1.
    address: u8,
}

const ONE_KEY: Flood = Flood {
    connections: 300,
    invents_keys: false,
    address: 1,
};

struct Outcome {
    polite_median: f64,
    /// With a success within a second.
    polite_served: f64,
    per_second: f64,
}

pub fn run() {
    let sizes = [
        ("in place", 10, 300),
        ("in place", 2, 1_000),
        ("spawn_blocking", 10, 300),
        ("rayon", 10, 300),
        ("a pool of 16", 10, 300),
    ];
    for (place, millis, connections) in sizes {
        let flood = Flood {
            connections,
            ..ONE_KEY
        };
        let name = |guard| format!("{millis} ms, {place}, {connections} connections, {guard}");
        let unguarded = measure("no guard", place, millis, flood);
        note(&name("no guard"), &unguarded);
        note(
            &name("tower's stack"),
            measure("tower's stack", place, millis, flood),
        );
        for (guard, part) in [("automatic", 20.0), ("adaptive", 20.0), ("8 slots", 10.0)] {
            let ours = measure(guard, place, millis, flood);
            let faster = unguarded.polite_median / ours.polite_median;
            let kept = ours.per_second / unguarded.per_second;
            target(
                &name(guard),
                format!("{ours}: 1/{faster:.0} at {:.0}%", 100.0 * kept),
                &format!("1/{part} at 90%"),
                faster >= part && kept >= 0.9,
            );
        }
    }
}

pub fn invented_keys() {
    let invented = Flood {
        invents_keys: true,
        address: 2,
        ..ONE_KEY
    };
    for (name, flood) in [
        ("invented keys", invented),
        ("one key at the polite address", ONE_KEY),
    ] {
        for guard in ["no guard", "tower's stack", "8 slots"] {
            note(
                &format!("{name}, {guard}"),
                measure(guard, "in place", 10, flood),
            );
        }
        let ours = measure("automatic", "in place", 10, flood);
        let met = ours.polite_served >= 0.99;
        target(&format!("{name}, automatic"), ours, "99% served", met);
    }
}

fn measure(guard: &str, place: &str, millis: u64, flood: Flood) -> Outcome {
    let server = app::start(guard, place, millis);
    crate::block_on(async {
        let from = Instant::now() + WARM;
        let until = from + PAUSE * POLITE_SEARCHES;
        let (done, keys) = (Cell::new(0), Cell::new(0_u64));
        let count = || done.set(done.get() + u32::from((from..until).contains(&Instant::now())));
        let connection = async |_| {
            let source = [127, 0, 0, flood.address].into();
            let mut client = Client::connect_from(source, server.address).await;
            loop {
                keys.set(keys.get() + u64::from(flood.invents_keys));
                match search(&mut client, &keys.get().to_string()).await {
                    true => count(),
                    // Or refusals would take the cores.
                    false => sleep(PAUSE).await,
                }
            }
        };
        let connections: FuturesUnordered<_> = (0..flood.connections).map(connection).collect();
        let polite = tokio::select! {
            polite = polite_searches(server.address, from, count) => polite,
            () = connections.collect() => unreachable!(),
        };
        let served = polite.iter().filter(|took| **took <= 1.0).count();
        Outcome {
            polite_served: served as f64 / polite.len() as f64,
            polite_median: median(polite),
            per_second: f64::from(done.get()) / (until - from).as_secs_f64(),
        }
    })
}

/// The seconds that each took, whether or not the one before has been answered.
async fn polite_searches(server: SocketAddr, from: Instant, count: impl Fn()) -> Vec<f64> {
    let idle = RefCell::new(Vec::new());
    let one = async |number| {
        let sent = from + PAUSE * number;
        sleep_until(sent).await;
        let served = timeout_at(sent + PATIENCE, async {
            let reused = idle.borrow_mut().pop();
            let mut client = match reused {
                Some(client) => client,
                None => Client::connect(server).await,
            };
            let served = search(&mut client, "polite").await;
            idle.borrow_mut().push(client);
            served
        });
        if served.await != Ok(true) {
            return PATIENCE.as_secs_f64();
        }
        count();
        sent.elapsed().as_secs_f64()
    };
    FuturesUnordered::from_iter((0..=POLITE_SEARCHES).map(one))
        .collect()
        .await
}

async fn search(client: &mut Client, key: &str) -> bool {
    let request = Request::get("/search").header("x-api-key", key);
    client.send(request, Bytes::new()).await.0 == 200
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (median, served) = (1e3 * self.polite_median, 100.0 * self.polite_served);
        write!(
            f,
            "polite median {median:.0} ms, {served:.0}% served; {:.0}/s",
            self.per_second
        )
    }
}
