//! Keeps the limit just under the point at which the backend itself refuses.

/// The first step back up, as a share of the limit. It is at least one slot.
const STEP: f64 = 0.05;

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
