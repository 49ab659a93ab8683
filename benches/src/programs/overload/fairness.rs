//! One key floods at ten times capacity, while three polite ones send a tenth of it each.

use std::time::Duration;

use tower::{Layer, ServiceBuilder};
use tower_weir::ConcurrencyLimitLayer;
use tower_weir::key::ApiKey;
use tower_weir_benches::report::{note, percentile, target};

use crate::open_loop::{Scenario, peer};
use crate::simulation::{Record, Stack, goodput, stack};

const WORKERS: usize = 8;
const QUEUE: usize = 64;
const SERVICE_TIME: Duration = Duration::from_millis(10);
const SPAN: (f64, f64) = (100.0, 2_000.0);

pub fn run() {
    let flood = scenario(vec![10.0, 0.1, 0.1, 0.1]);
    let ours = Outcome::of(&flood.run(|backend| fair(backend, 1)));
    let met = ours.goodput >= 0.98 && ours.polite_served >= 0.99 && ours.polite_p99 <= 3.0;
    target("fair_by", ours, "goodput ≥ 98%, polite ≥ 99%, p99 ≤ 3", met);

    let shedding = |backend| {
        let layers = ServiceBuilder::new().load_shed().buffer(QUEUE);
        peer(layers.concurrency_limit(WORKERS).service(backend), Some)
    };
    note(
        "LoadShed, Buffer, ConcurrencyLimit",
        Outcome::of(&flood.run(shedding)),
    );
    let alone = |backend| stack(tower::limit::ConcurrencyLimit::new(backend, WORKERS));
    note("ConcurrencyLimit alone", Outcome::of(&flood.run(alone)));

    let records = scenario(vec![5.0, 5.0]).run(|backend| fair(backend, 3));
    let served = |client| {
        records
            .iter()
            .filter(|r| r.served() && r.group == client)
            .count()
    };
    let shares = served(0) as f64 / served(1) as f64;
    let met = (shares / 3.0 - 1.0).abs() <= 0.05;
    target("weights 3:1", format!("{shares:.2}:1"), "within 5%", met);
}

fn scenario(loads: Vec<f64>) -> Scenario {
    Scenario {
        service_time: SERVICE_TIME,
        slow_share: 0.0,
        workers: vec![WORKERS],
        phase: SPAN.1,
        loads,
        seed: 1,
    }
}

fn fair(backend: Stack, weight_of_first: u32) -> Stack {
    let layer = ConcurrencyLimitLayer::new(WORKERS)
        .queue(QUEUE, 20 * SERVICE_TIME)
        .fair_by(ApiKey::new())
        .weights(move |head| match head.header("x-api-key") {
            Some("0") => weight_of_first,
            _ => 1,
        });
    stack(layer.layer(backend))
}

struct Outcome {
    goodput: f64,
    polite_served: f64,
    polite_p99: f64,
}

impl Outcome {
    fn of(records: &[Record]) -> Self {
        let polite = records.iter().filter(|r| r.group > 0 && r.sent >= SPAN.0);
        let served = polite.clone().filter(|record| record.served());
        Self {
            goodput: goodput(records, WORKERS, SPAN.0..SPAN.1),
            polite_served: served.clone().count() as f64 / polite.count() as f64,
            polite_p99: percentile(served.filter_map(Record::latency), 0.99),
        }
    }
}

impl std::fmt::Display for Outcome {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (goodput, served) = (self.goodput * 100.0, self.polite_served * 100.0);
        write!(f, "goodput {goodput:.1}%, polite served {served:.1}%, ")?;
        write!(f, "their p99 {:.2} service times", self.polite_p99)
    }
}
