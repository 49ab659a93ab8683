//! The `metrics` facade. On a paused clock it publishes on the test's thread, to its recorder.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, SharedString, Unit};
use tower_weir::metrics::Publisher;
use tower_weir::policy::{Policy, PolicyLayer};
use tower_weir::{Quota, RateLimitLayer};

use crate::support::*;

/// Each series as Prometheus spells it, with whether it is a gauge.
#[derive(Default)]
struct Recorder(Mutex<BTreeMap<String, (bool, Arc<AtomicU64>)>>);

impl Recorder {
    fn cell(&self, key: &Key, is_gauge: bool) -> Arc<AtomicU64> {
        let labels = Vec::from_iter(
            key.labels()
                .map(|it| format!("{}={:?}", it.key(), it.value())),
        );
        let series = format!("{}{{{}}}", key.name(), labels.join(",")).replace("{}", "");
        let mut cells = self.0.lock().unwrap();
        cells
            .entry(series)
            .or_insert((is_gauge, Arc::default()))
            .1
            .clone()
    }

    fn values(&self) -> BTreeMap<String, f64> {
        let value = |(is_gauge, cell): &(bool, Arc<AtomicU64>)| match is_gauge {
            true => f64::from_bits(cell.load(Relaxed)),
            false => cell.load(Relaxed) as f64,
        };
        let cells = self.0.lock().unwrap();
        cells
            .iter()
            .map(|(series, cell)| (series.clone(), value(cell)))
            .collect()
    }
}

impl metrics::Recorder for Recorder {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(self.cell(key, false))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(self.cell(key, true))
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

async fn next_round() {
    tokio::time::sleep(Duration::from_millis(5_001)).await;
}

#[tokio::test(start_paused = true)]
async fn a_single_layer_is_published_until_the_guard_is_dropped() {
    let recorder = Recorder::default();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let layer = RateLimitLayer::new(Quota::per_day(9)).name("plan");
    let mut publishing = Some(Publisher::new().limit(layer.handle()).start());
    let server = Server::new(admin(), service().layer(layer));

    for (round, admitted) in [1.0, 2.0, 2.0].into_iter().enumerate() {
        publishing.take_if(|_| round == 2);
        server.visit("/").await;
        next_round().await;
        assert_eq!(
            recorder.values()[r#"weir_admitted_total{limit="plan"}"#],
            admitted
        );
    }
}

#[tokio::test(start_paused = true)]
async fn it_agrees_with_the_text_and_follows_changes() {
    let recorder = Recorder::default();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let policy = Policy::from_toml("limits.plan = { rate = '1/day', per = 'ip' }").unwrap();
    let layer = PolicyLayer::new(policy).unwrap();
    let _publishing = Publisher::new().policy(&layer.handle()).start();
    let server = Server::with_layer(layer);
    for _ in 0..3 {
        server.visit("/").await;
    }
    next_round().await;

    let text = text_of(server.raw("GET", "/metrics", "").await).await;
    let samples = text.lines().filter(|line| !line.starts_with('#'));
    let samples = samples.filter_map(|line| line.rsplit_once(' '));
    let samples = samples.map(|(series, value)| (series.to_owned(), value.parse().unwrap()));
    assert_eq!(recorder.values(), samples.collect());

    server.call("DELETE", "/limits/plan", "").await;
    next_round().await;
    assert_eq!(recorder.values()[r#"weir_keys{limit="plan"}"#], 0.0);
    server.put("/limits/plan", r#"{"rate":"0/s"}"#).await;
    server.visit("/").await;
    next_round().await;
    assert_eq!(
        recorder.values()[r#"weir_rejected_total{limit="plan"}"#],
        3.0
    );
}
