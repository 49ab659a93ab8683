//! Finds a concurrency limit from latency.
//!
//! The [`Controller`] decides. It reads latency a `window` at a time, and compares that with a
//! `baseline`, which a `probe` measures. Two caps can hold it lower: the `wall` at which the
//! backend itself refuses, and the `crest` of its throughput. It can leave `long_requests` out of its count.

mod baseline;
mod controller;
mod crest;
mod durations;
mod latency;
mod long_requests;
mod probe;
mod room;
mod wall;
mod window;

#[cfg(all(test, not(weir_loom)))]
mod tests;

use std::sync::LazyLock;

use super::Nanos;

pub(crate) use controller::{Controller, Outcome};
pub(crate) use long_requests::{LongRequests, Occupancy, Ran};

/// Counting them reads files on Linux.
pub(crate) static CORES: LazyLock<u64> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, |cores| cores.get() as u64));

/// The settings of a concurrency limit that finds its own number.
///
/// ```
/// use tower_weir::{Adaptive, ConcurrencyLimitLayer};
///
/// let layer = ConcurrencyLimitLayer::adaptive(Adaptive::new().floor(4).ceiling(4));
/// assert_eq!(layer.handle().stats().concurrency, Some(4));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Adaptive {
    start: u64,
    floor: u64,
    ceiling: u64,
    pub(crate) times_body: bool,
    pub(crate) heeds_overload: bool,
    /// Set by [`for_any_service`](Self::for_any_service).
    pub(crate) knows_nothing: bool,
}

impl Adaptive {
    /// Starts at the number of cores, and moves between 1 and 1,000.
    #[must_use]
    pub fn new() -> Self {
        Self {
            start: *CORES,
            floor: 1,
            ceiling: 1_000,
            times_body: false,
            heeds_overload: false,
            knows_nothing: false,
        }
    }

    /// For a service of which nothing is known. Its work may be in the body, it may have any
    /// number of requests that only wait, and its 503s may or may not come from load.
    pub(crate) fn for_any_service() -> Self {
        Self {
            knows_nothing: true,
            ..Self::new()
                .floor(2)
                .ceiling(super::MAX_WAITERS)
                .time_body(true)
        }
    }

    /// The lowest limit, at least 1. It raises the ceiling if that is lower.
    #[must_use]
    pub fn floor(mut self, floor: usize) -> Self {
        self.floor = floor.max(1) as u64;
        self.ceiling = self.ceiling.max(self.floor);
        self
    }

    /// The highest limit, at least 1. It lowers the floor if that is higher.
    #[must_use]
    pub fn ceiling(mut self, ceiling: usize) -> Self {
        self.ceiling = ceiling.max(1) as u64;
        self.floor = self.floor.min(self.ceiling);
        self
    }

    /// Times each request to the end of its response body, not to the head. Default: false.
    ///
    /// Turn it on if the backend sends the head first and works while the body streams.
    ///
    /// It has no effect with `release_at_head`.
    #[must_use]
    pub fn time_body(mut self, to_the_end: bool) -> Self {
        self.times_body = to_the_end;
        self
    }

    /// Takes a slot off the limit for each 429 or 503 from the backend itself. Default: false.
    ///
    /// Turn it on if the backend sheds load and so never gets slow. Leave it off if those answers
    /// can mean something else, such as one client's quota: that client would lower the limit for all.
    ///
    /// Their gRPC equivalents in a response's head count too.
    #[must_use]
    pub fn heed_overload(mut self, heed: bool) -> Self {
        self.heeds_overload = heed;
        self
    }

    pub(crate) fn can_move(&self) -> bool {
        self.floor < self.ceiling
    }

    fn clamp(&self, limit: f64) -> f64 {
        limit.clamp(self.floor as f64, self.ceiling as f64)
    }
}

impl Default for Adaptive {
    fn default() -> Self {
        Self::new()
    }
}
