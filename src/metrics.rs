//! Publishes the figures of limits through the [`metrics`](https://docs.rs/metrics) facade.
//!
//! A background thread reads the counters that the limits keep anyway, so requests pay nothing.
//! The only labels are `limit`, `reason` and `source`: nothing that a client sends becomes one.
//! Their names start with `weir_` and follow the fields of [`Stats`](crate::Stats), as in
//! `weir_admitted_total`. Times count in whole seconds, a histogram is the counters `_bucket`, `_sum` and
//! `_count`, and the gauges of a removed limit go to 0.
//!
//! ```
//! use tower_weir::metrics::Publisher;
//! use tower_weir::{Quota, RateLimitLayer};
//!
//! # use metrics::*;
//! # #[derive(Default)] struct Names(std::cell::RefCell<Vec<String>>);
//! # impl Names { fn has(&self, name: &str) -> bool { self.0.borrow().iter().any(|it| it == name) } }
//! # impl Recorder for Names {
//! #     fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
//! #     fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
//! #     fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
//! #     fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
//! #         self.0.borrow_mut().push(key.name().into());
//! #         Counter::noop()
//! #     }
//! #     fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge { Gauge::noop() }
//! #     fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram { Histogram::noop() }
//! # }
//! # let recorder = Names::default();
//! # let _installed = set_default_local_recorder(&recorder);
//! let plan = RateLimitLayer::new(Quota::per_second(20)).name("plan");
//! // Install your recorder first, and keep this for as long as the server runs.
//! let publishing = Publisher::new().limit(plan.handle()).start();
//! assert!(recorder.has("weir_admitted_total"));
//! ```

use std::collections::HashMap;
use std::time::Duration;

use ::metrics::{Key, Label, Level, Metadata, Recorder};

use crate::listener::ConnectionLimit;
use crate::stats::{Family, Kind, Number, Snapshot, Sources, Ticker};
use crate::{Handle, LimitLayer};

static METADATA: Metadata<'_> = Metadata::new(module_path!(), Level::INFO, Some(module_path!()));

/// Says which limits to publish, and how often.
#[derive(Clone, Debug)]
#[must_use = "nothing is published before `start`"]
pub struct Publisher {
    sources: Sources,
    period: Duration,
}

/// Publishing goes on until this is dropped.
#[derive(Debug)]
#[must_use = "publishing stops when this is dropped"]
pub struct Publishing {
    _ticker: Ticker,
}

impl Publisher {
    /// No limits yet.
    pub fn new() -> Self {
        Self {
            sources: Sources::default(),
            period: Duration::from_secs(5),
        }
    }

    /// Publishes every limit of a policy, as it changes. A second call replaces the first.
    #[cfg(feature = "policy")]
    pub fn policy(mut self, policy: &crate::policy::PolicyHandle) -> Self {
        self.sources.policy = Some(policy.clone());
        self
    }

    /// Publishes a single layer. A second one of the same name becomes `name#2`.
    pub fn limit<L: LimitLayer>(mut self, handle: Handle<L>) -> Self {
        self.sources.add_layer(handle);
        self
    }

    /// Publishes the figures of connections. A second call replaces the first.
    pub fn connections(mut self, limit: &ConnectionLimit) -> Self {
        self.sources.connections = Some(limit.clone());
        self
    }

    /// Publishes the figures of a store that single layers use. Default: the policy's store.
    #[cfg(feature = "redis")]
    pub fn store(mut self, store: &crate::store::RedisStore) -> Self {
        self.sources.store = Some(store.clone());
        self
    }

    /// The time between two rounds, at least 10 ms. Default: 5 s.
    pub fn every(mut self, period: Duration) -> Self {
        self.period = period.max(Duration::from_millis(10));
        self
    }

    /// Publishes now, and then in the background. It needs no runtime.
    pub fn start(self) -> Publishing {
        let mut published = Published::default();
        let mut round = move || published.advance_to(&self.sources.read());
        round();
        let _ticker = Ticker::start("weir-metrics", self.period, round);
        Publishing { _ticker }
    }
}

impl Default for Publisher {
    fn default() -> Self {
        Self::new()
    }
}

/// What the recorder was told in the last round.
#[derive(Default)]
struct Published(HashMap<Series, (Kind, u64)>);

/// A metric, what follows its name, and its labels.
type Series = (&'static str, &'static str, Vec<Label>);

impl Published {
    fn advance_to(&mut self, snapshot: &Snapshot) {
        let mut before = std::mem::take(&mut self.0);
        ::metrics::with_recorder(|recorder| {
            for family in snapshot.families() {
                self.publish(recorder, &family, &mut before);
            }
            // The facade cannot remove a series, and a removed limit has nothing in its queue.
            for ((metric, _, labels), (kind, _)) in before {
                if kind == Kind::Gauge {
                    let key = Key::from_parts(metric, labels);
                    recorder.register_gauge(&key, &METADATA).set(0.0);
                }
            }
        });
    }

    fn publish(
        &mut self,
        recorder: &dyn Recorder,
        family: &Family<'_>,
        before: &mut HashMap<Series, (Kind, u64)>,
    ) {
        let (name, help) = (family.metric.into(), family.help.into());
        match family.kind {
            Kind::Counter => recorder.describe_counter(name, None, help),
            Kind::Gauge => recorder.describe_gauge(name, None, help),
            // The facade's histograms take each sample, so this one goes as the counters of its steps.
            Kind::Histogram => {
                for suffix in ["_bucket", "_sum", "_count"] {
                    let name = [family.metric, suffix].concat();
                    recorder.describe_counter(name.into(), None, family.help.into());
                }
            }
        }
        for (suffix, labels, number) in &family.samples {
            let label = |(name, value): &(&'static str, &str)| Label::new(*name, value.to_string());
            let series: Series = (family.metric, suffix, labels.iter().map(label).collect());
            let key = Key::from_parts([series.0, series.1].concat(), series.2.clone());
            let now = match number {
                Number::Whole(count) => *count,
                // The facade's counters are whole numbers.
                Number::Seconds(time) => time.as_secs(),
            };
            let last = before.remove(&series).map_or(0, |(_, last)| last);
            match family.kind {
                // Increments, since a limit that is removed and added again starts from zero.
                Kind::Counter | Kind::Histogram => {
                    let growth = now.checked_sub(last).unwrap_or(now);
                    recorder.register_counter(&key, &METADATA).increment(growth);
                }
                Kind::Gauge => recorder.register_gauge(&key, &METADATA).set(now as f64),
            }
            self.0.insert(series, (family.kind, now));
        }
    }
}
