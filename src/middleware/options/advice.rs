//! What the traffic says that a limit's numbers should be.

use std::time::Duration;

use crate::algorithm::{Percentiles, Quota};

/// What a limit's keys have asked for, and the numbers that would have suited them.
///
/// It is of this instance's traffic alone, and is empty until the limit has sampled a request.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Advice {
    /// One for each quota of requests, operations or bytes of request bodies.
    pub quotas: Vec<QuotaAdvice>,
    /// One for each limit on what is in flight.
    pub slots: Vec<SlotAdvice>,
}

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
    /// The burst that each key needs at the advised rate. Under a calendar quota, all that it asked for.
    pub bursts: Percentiles,
}

/// What was used of one limit's slots.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SlotAdvice {
    /// What a slot stands for: `requests` or `operations`.
    pub unit: &'static str,
    /// The time since the first request in the sample.
    pub sampled_for: Duration,
    /// The requests that have got slots in that time.
    pub requests: u64,
    /// The slots in use as each began, its own included. With `per`, those of its key.
    pub used: Percentiles,
    /// The waits at this limit since it was made.
    pub waits: u64,
    /// Their lengths in seconds, each rounded up to a step of [the histogram](crate::Stats::waits).
    /// One above 30 s is infinite.
    pub wait_seconds: Percentiles,
}
