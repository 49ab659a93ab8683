//! How much may be running of requests that are long. It probes upwards, and backs off from harm.

use super::Nanos;

/// What it gains in a step at first.
const GAIN: f64 = 0.3;
/// The shares of itself that it gains near the level of the last harm, and away from it.
const CAREFUL: f64 = 0.005;
const BRISK: f64 = 0.03;
/// A smaller one gains as much as one of this size.
const SMALL: f64 = 5.0;
/// Up to this share of the harmful level, it is not near.
const SAFE: f64 = 0.72;
/// At rest it tends to this many times what is in use.
const HEADROOM: f64 = 1.25;
/// The time that a cut gets to show.
const SETTLE: Nanos = 400_000_000;

#[derive(Debug)]
pub(super) struct Room {
    size: f64,
    pub used: u64,
    gain: f64,
    /// What was in use at the last harm. It fades while nothing waits.
    harmful: f64,
    settled_at: Nanos,
}

impl Room {
    pub(super) fn new() -> Self {
        Self {
            size: 1.0,
            used: 0,
            gain: GAIN,
            harmful: 0.0,
            settled_at: 0,
        }
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.used >= self.size as u64
    }

    /// For a request that is running already.
    pub(super) fn take_in(&mut self, slots: u64) {
        self.used += slots;
        self.size = self.size.max(self.used as f64);
    }

    pub(super) fn cap(&mut self, most: u64) {
        self.size = self.size.min(most as f64);
    }

    /// It is too small, and has done no harm in these steps.
    pub(super) fn grow(&mut self, speed_up: f64, steps: f64) {
        let scale = self.size.max(SMALL);
        self.gain = if self.harmful < 1.0 || self.size >= 1.02 * self.harmful + 1.0 {
            (self.gain * speed_up.powf(steps)).clamp(BRISK * self.size, self.size)
        } else if self.size < SAFE * self.harmful {
            BRISK * scale
        } else {
            CAREFUL * scale
        };
        self.size += self.gain * steps;
    }

    /// Nothing has waited for it in these steps.
    pub(super) fn rest(&mut self, steps: f64) {
        let kept = 0.99_f64.powf(steps);
        let needed = (self.used as f64 * HEADROOM).max(1.0);
        self.size = needed + (self.size - needed) * kept;
        self.gain = GAIN + (self.gain - GAIN) * kept;
        self.harmful *= kept;
    }

    /// Harm has lasted for so many steps. The longer that is, the deeper the cut.
    pub(super) fn cut(&mut self, lasted: u32, now: Nanos) {
        if self.used > self.size as u64 {
            // The last cut has not taken effect.
            self.settled_at = now + SETTLE;
        } else if self.used > 0 && now >= self.settled_at {
            let kept = (1.0 - 0.015 * f64::from(lasted)).max(0.5);
            // Harm outlasts its cause, so further cuts in a row say nothing of the level.
            if now >= self.settled_at + SETTLE {
                self.harmful = self.used as f64;
            }
            self.size = (kept * self.used as f64 - 0.5).floor().max(1.0);
            self.settled_at = now + SETTLE;
        }
    }
}
