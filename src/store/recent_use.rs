//! How much one bucket was asked for lately, which sizes its lease.

use std::time::{Duration, Instant};

pub(super) const WINDOW: Duration = Duration::from_millis(100);
/// The requests in one window that make a key hot.
const HOT: u64 = 8;

#[derive(Debug)]
pub(super) struct RecentUse {
    since: Instant,
    current: Tally,
    previous: Tally,
}

#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    requests: u64,
    tokens: u64,
}

impl RecentUse {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            since: now,
            current: Tally::default(),
            previous: Tally::default(),
        }
    }

    pub(super) fn record(&mut self, cost: u64, now: Instant) {
        if !self.is_recent(now) {
            *self = Self::new(now);
        } else if now >= self.since + WINDOW {
            self.previous = std::mem::take(&mut self.current);
            self.since = now;
        }
        self.current.requests += 1;
        self.current.tokens = self.current.tokens.saturating_add(cost);
    }

    /// The tokens that the next window will probably want, or 0 if the key is not hot.
    pub(super) fn expected(&self, now: Instant) -> u64 {
        let hot = self.current.requests.max(self.previous.requests) >= HOT;
        if hot && self.is_recent(now) {
            self.current.tokens.max(self.previous.tokens)
        } else {
            0
        }
    }

    pub(super) fn is_recent(&self, now: Instant) -> bool {
        now < self.since + 2 * WINDOW
    }
}
