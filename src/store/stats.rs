use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// What a [`RedisStore`](super::RedisStore) has done since it was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoreStats {
    /// Calls to Redis for decisions and refunds. Health checks are not counted.
    pub round_trips: u64,
    /// Calls, health checks and attempts to connect that failed, and unreadable values replaced.
    pub failures: u64,
    /// Decisions left to [`OnFailure`](crate::OnFailure), or that found no room to wait for Redis.
    pub fallbacks: u64,
    /// Whether Redis is in use: false until it first answers, and during an outage.
    pub available: bool,
}

#[derive(Debug, Default)]
pub(super) struct Counters {
    pub round_trips: EventCount,
    pub failures: EventCount,
    pub fallbacks: EventCount,
}

#[derive(Debug, Default)]
pub(super) struct EventCount(AtomicU64);

impl EventCount {
    pub(super) fn add_one(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    pub(super) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}
