//! What the traffic says that a limit's numbers should be.

use std::time::Duration;

use crate::algorithm::{Percentiles, QuotaAdvice};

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
