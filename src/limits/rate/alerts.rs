//! Tells the application when a key reaches a share of its calendar quota.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use tokio::runtime::Handle;

use super::RateLimit;
use crate::algorithm::{Quota, Tally};
use crate::middleware::options::{Usage, UsageAlert};
use crate::rejection::Unit;

#[derive(Clone)]
pub(crate) struct Threshold {
    percent: u8,
    callback: Arc<dyn Fn(UsageAlert) + Send + Sync>,
}

/// A limit's thresholds, for one key.
pub(crate) struct Alerts {
    thresholds: Vec<Threshold>,
    limit: Arc<str>,
    unit: Unit,
    key: Vec<String>,
}

impl Threshold {
    pub(crate) fn new(percent: u8, callback: impl Fn(UsageAlert) + Send + Sync + 'static) -> Self {
        let (percent, callback) = (percent.max(1), Arc::new(callback));
        Self { percent, callback }
    }
}

impl RateLimit {
    /// A copy for one request, which takes the key's text along to wherever its tokens are taken.
    pub(crate) fn alerting(&self, thresholds: &[Threshold], key: Vec<String>) -> Arc<Self> {
        let alerts = Alerts {
            thresholds: thresholds.to_vec(),
            limit: self.state.counters.label().name.clone(),
            unit: self.state.unit,
            key,
        };
        Arc::new(Self {
            alerts: Some(Arc::new(alerts)),
            ..self.clone()
        })
    }
}

impl Alerts {
    pub(crate) fn percents(&self) -> impl Iterator<Item = u8> {
        self.thresholds.iter().map(|threshold| threshold.percent)
    }

    /// The highest threshold that this use has reached, or 0.
    pub(super) fn reached(&self, used: u64, quota: Quota) -> u8 {
        let share = u128::from(used) * 100 / u128::from(quota.tokens().max(1));
        let reached = self.percents().filter(|it| u128::from(*it) <= share);
        reached.max().unwrap_or(0)
    }

    /// Calls back for the thresholds above `before`, up to the tally's. A blocking thread does it,
    /// since this may be under a policy's lock, or on the one thread of a store.
    pub(crate) fn fire(&self, before: u8, tally: Tally, quota: Quota) {
        let is_new = |it: &&Threshold| before < it.percent && it.percent <= tally.alerted;
        for Threshold { percent, callback } in self.thresholds.iter().filter(is_new).cloned() {
            let alert = UsageAlert {
                limit: self.limit.to_string(),
                key: self.key.clone(),
                percent,
                quota,
                usage: usage(self.unit, tally),
            };
            match Handle::try_current() {
                Ok(runtime) => drop(runtime.spawn_blocking(move || callback(alert))),
                Err(_) => callback(alert),
            }
        }
    }
}

pub(super) fn usage(unit: Unit, tally: Tally) -> Usage {
    Usage {
        unit: unit.name(),
        current: tally.current,
        previous: tally.previous,
        since: UNIX_EPOCH + Duration::from_nanos(tally.calendar.start(tally.number.into())),
    }
}

impl fmt::Debug for Alerts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Alerts").finish_non_exhaustive()
    }
}
