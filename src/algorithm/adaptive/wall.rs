//! Keeps the limit just under the point at which the backend itself refuses.

use super::Nanos;

/// The first step back up, as a share of the limit. It is at least one slot.
const STEP: f64 = 0.05;
/// The successes that [`Credence`] mostly rests on, and how long it doubts.
const MEMORY: f64 = 256.0;
const DOUBT: Nanos = 60_000_000_000;

#[derive(Clone, Copy, Debug)]
pub(super) struct Wall {
    pub cap: f64,
    step: f64,
}

impl Wall {
    /// One slot less, since each slot too many earns one refusal. It must go at once: a slot whose
    /// requests are refused in no time would empty the whole queue.
    pub(super) fn hit(limit: u64) -> Self {
        let cap = limit.saturating_sub(1).max(1) as f64;
        let step = (cap * STEP).max(1.0);
        Self { cap, step }
    }

    /// Gives way after a window, further each time, and is gone once it is past `target`.
    pub(super) fn eased(self, target: f64) -> Option<Self> {
        let (cap, step) = (self.cap + self.step, 2.0 * self.step);
        (self.cap < target).then_some(Self { cap, step })
    }
}

/// Tells whether refusals come from load, where no one has said so. Those of a broken route come
/// however little is in flight, and must not lower the limit for all.
#[derive(Debug, Default)]
pub(super) struct Credence {
    in_flight: u64,
    /// About what was in flight lately when requests succeeded.
    healthy: f64,
    doubted_until: Nanos,
}

impl Credence {
    #[inline]
    pub(super) fn saw_in_flight(&mut self, in_flight: u64) {
        self.in_flight = in_flight;
    }

    #[inline]
    pub(super) fn saw_success(&mut self) {
        self.healthy += (self.in_flight as f64 - self.healthy) / MEMORY;
    }

    pub(super) fn believes_refusal(&mut self, now: Nanos) -> bool {
        if self.in_flight as f64 <= (0.75 * self.healthy).max(2.0) {
            self.doubted_until = now.saturating_add(DOUBT);
        }
        now >= self.doubted_until
    }
}
