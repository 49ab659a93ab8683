//! What a limit's keys ask for, from which its numbers can be chosen.

mod levels;
mod sample;

use std::time::Duration;

use super::Quota;

pub(crate) use levels::Levels;
pub(crate) use sample::Sample;

/// The advice on one quota. Requests count whether they were admitted or not, and keys that are on
/// a plan of their own are left out.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct QuotaAdvice {
    /// What the quota counts: `requests`, `operations` or `bytes`.
    pub unit: &'static str,
    /// The time from the first request in the sample to the latest.
    pub sampled_for: Duration,
    /// The keys that have asked. It is an estimate if that is more than `sampled_keys`.
    pub keys: u64,
    /// The keys in the sample, which are at most 2,048.
    pub sampled_keys: u64,
    /// Of `keys`, those that the current quota has refused or delayed, or would have.
    pub keys_hit: u64,
    /// The limit's own quota.
    pub current: Quota,
    /// The lowest round rate, and the smallest burst for it, that would have left 99% of keys alone.
    /// The rate is no lower than what those keys kept up, so it also holds for longer.
    pub advised: Quota,
    /// The tokens a second that each key has asked for, on average over that time.
    pub per_second: Percentiles,
    /// The burst that each key needs at the advised rate. Under a calendar quota, the most that it asked
    /// for in one period.
    pub bursts: Percentiles,
}

/// How a figure is spread: the values that half of all, 90% and 99% do not exceed, and the highest.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Percentiles {
    /// The median.
    pub p50: f64,
    /// The 90th percentile.
    pub p90: f64,
    /// The 99th percentile.
    pub p99: f64,
    /// The highest.
    pub max: f64,
}

impl Percentiles {
    /// Of `count` values, where `nth` gives the one at a position in rising order.
    pub(crate) fn of(count: u64, nth: impl Fn(u64) -> f64) -> Self {
        let at = |percent: u64| nth((count.saturating_mul(percent)).div_ceil(100) - 1);
        match count {
            0 => Self::default(),
            _ => Self {
                p50: at(50),
                p90: at(90),
                p99: at(99),
                max: at(100),
            },
        }
    }
}
