//! Reads the signals of a policy's `[backlog]` from the upstreams.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::uri::PathAndQuery;
use serde_json::Value;
use tokio::time::{Instant, sleep, timeout};
use tower::BoxError;
use tower_weir::policy::PolicyLayer;

use super::asking::{credentials, get};
use super::flags::SignalFlags;
use super::upstream::Upstream;

const DEFAULT_INTERVAL: Duration = Duration::from_secs(1);
const MAX_TIME: Duration = Duration::from_secs(5);
const MAX_MEBIBYTES: usize = 1;
/// For this many intervals a reading stands, when later ones fail.
const STANDING_INTERVALS: u32 = 30;

/// A value of `--signal`.
#[derive(Clone)]
pub struct SignalSource {
    name: String,
    target: PathAndQuery,
    pointer: String,
}

impl SignalSource {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let read = || {
            let (name, place) = text.split_once('=')?;
            let (target, pointer) = place.split_once('#')?;
            let is_name = !name.is_empty() && !name.contains('/');
            let is_pointer = pointer.is_empty() || pointer.starts_with('/');
            (is_name && target.starts_with('/') && is_pointer).then_some(Self {
                name: name.into(),
                target: target.parse().ok()?,
                pointer: pointer.into(),
            })
        };
        read()
            .ok_or("expected NAME=/PATH#/POINTER, such as 'tasks=/tasks?statuses=enqueued#/total'")
    }
}

pub struct Signals {
    /// Each with its latest reading of every upstream.
    sources: Vec<(SignalSource, Arc<[AtomicU64]>)>,
    interval: Duration,
    header_file: Option<PathBuf>,
}

impl Signals {
    pub fn new(flags: &SignalFlags, upstreams: usize) -> Result<Self, String> {
        let mut sources: Vec<(SignalSource, _)> = Vec::new();
        for source in &flags.sources {
            if sources.iter().any(|(known, _)| known.name == source.name) {
                return Err(format!("--signal {} is given twice", source.name));
            }
            let readings = (0..upstreams).map(|_| AtomicU64::new(0));
            sources.push((source.clone(), readings.collect()));
        }
        if let Err(error) = credentials(flags.header_file.as_ref()) {
            if !sources.is_empty() || flags.header_file.is_some() {
                return Err(error);
            }
            // No flag needs the variable, but a policy may, now or after a reload.
            tracing::warn!(error, "`[follow]` cannot read an engine");
        }
        Ok(Self {
            sources,
            interval: flags.interval.unwrap_or(DEFAULT_INTERVAL),
            header_file: flags.header_file.clone(),
        })
    }

    /// A write may go to any upstream, so a signal is the highest of its readings.
    pub fn supply(&self, policy: PolicyLayer) -> PolicyLayer {
        self.sources
            .iter()
            .fold(policy, |policy, (source, readings)| {
                let readings = readings.clone();
                let highest = move || {
                    readings
                        .iter()
                        .map(|it| it.load(Relaxed))
                        .max()
                        .unwrap_or(0)
                };
                policy.supply_signal(&source.name, highest)
            })
    }

    pub fn warn_of_unused<'a>(&self, policies: impl Iterator<Item = &'a PolicyLayer>) {
        let mut unused: Vec<_> = self.sources.iter().map(|(it, _)| &it.name).collect();
        for policy in policies.take_while(|_| !self.sources.is_empty()) {
            let document = serde_json::to_value(&*policy.handle().policy()).unwrap_or_default();
            unused.retain(|name| document["backlog"]["signals"].get(name).is_none());
        }
        for name in unused {
            tracing::warn!(
                "--signal {name} slows no write, since no policy has [backlog.signals.{name}]"
            );
        }
    }

    pub fn start(&self, upstreams: &[Upstream]) {
        for (source, readings) in &self.sources {
            for (at, upstream) in upstreams.iter().enumerate() {
                let reader = Reader {
                    source: source.clone(),
                    upstream: upstream.clone(),
                    header_file: self.header_file.clone(),
                };
                let (readings, interval) = (readings.clone(), self.interval);
                tokio::spawn(async move { reader.follow(&readings[at], interval).await });
            }
        }
    }
}

/// Reads one signal of one upstream.
struct Reader {
    source: SignalSource,
    upstream: Upstream,
    header_file: Option<PathBuf>,
}

impl Reader {
    async fn follow(&self, reading: &AtomicU64, interval: Duration) {
        // The target stays out of the log: its query may hold a key.
        let (signal, upstream) = (&self.source.name, &self.upstream.address);
        let (mut stands_until, mut is_failing) = (None, false);
        loop {
            let result = timeout(MAX_TIME, self.read()).await;
            match result.unwrap_or_else(|_| Err("no answer within 5 s".into())) {
                Ok(value) => {
                    reading.store(value, Relaxed);
                    if is_failing {
                        tracing::info!(signal, upstream, value, "the signal can be read again");
                    }
                    stands_until = Some(Instant::now() + interval * STANDING_INTERVALS);
                    is_failing = false;
                }
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        let standing = reading.load(Relaxed);
                        tracing::warn!(signal, upstream, %error, standing, "cannot read the signal");
                    }
                    // Otherwise an upstream that died with a backlog would stop writes for ever.
                    if stands_until.take_if(|end| *end <= Instant::now()).is_some() {
                        reading.store(0, Relaxed);
                        tracing::error!(signal, upstream, %error, "the signal's last reading is too old, and it now counts as 0");
                    }
                }
            }
            sleep(interval).await;
        }
    }

    async fn read(&self) -> Result<u64, BoxError> {
        let (target, file) = (self.source.target.clone(), self.header_file.clone());
        let response = get(&self.upstream, target.into(), file, MAX_MEBIBYTES).await?;
        if !response.status().is_success() {
            return Err(format!("the upstream answered {}", response.status()).into());
        }
        let document: Value =
            serde_json::from_slice(response.body()).map_err(|_| "the answer is not JSON")?;
        let pointer = &self.source.pointer;
        let number = document.pointer(pointer).and_then(number);
        Ok(
            number
                .ok_or_else(|| format!("the answer has no number of 0 or more at {pointer:?}"))?,
        )
    }
}

/// Elasticsearch's `_cat` and Typesense's metrics put their numbers in quotes.
fn number(value: &Value) -> Option<u64> {
    let number = value.as_f64().or_else(|| value.as_str()?.parse().ok())?;
    (number >= 0.0).then(|| number.ceil() as u64)
}
