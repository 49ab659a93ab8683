//! Probes, which lower the limit for a window to measure the baseline again, and when they are due.

use super::baseline::Baseline;
use super::latency::Latency;
use super::window::Reading;

/// The loaded windows between probes: after one that was a surprise, and at most. Each probe that
/// finds what it expects triples them.
const UNSURE: u32 = 4;
const SURE: u32 = 36;
/// One slot idles a small backend for too long.
const LEAST: f64 = 2.0;

#[derive(Clone, Copy, Debug)]
pub(super) struct Probe {
    pub limit: f64,
    /// The limit and the latency before the probe, and before its latest step down.
    first: (f64, Latency),
    last: (f64, Latency),
}

pub(super) enum Finding {
    /// The window may have been loaded too.
    GoLower(Probe),
    /// The baseline has been measured, and allows this target.
    Measured { target: f64, expected: bool },
    /// The same, for a backend that is much slower than it was, and not for its load.
    JustSlower { target: f64 },
}

impl Probe {
    /// Starts from `limit`, which gave `latency`, and aims at `aim`.
    pub(super) fn new(limit: f64, latency: Latency, aim: f64) -> Self {
        Self {
            limit: aim.max(limit / 4.0).max(LEAST).min(limit),
            first: (limit, latency),
            last: (limit, latency),
        }
    }

    /// Takes the reading at `limit`, and updates `baseline` unless the probe goes on.
    pub(super) fn conclude(
        self,
        reading: &Reading,
        (limit, floor): (f64, f64),
        baseline: &mut Baseline,
    ) -> Finding {
        let ((limit_before, before), latency) = (self.last, reading.latency);
        let expected = baseline.is_borne_out_by(latency);
        // Timeouts all take the same time, whatever the load.
        let cut_short = reading.failed > 0.5;
        // Going on costs a window, and stopping too soon a long queue, so doubt goes on.
        let halfway = (limit_before / limit).ln() / 2.0;
        let followed = cut_short || before.log - latency.log > halfway - before.error(latency);
        if followed && (cut_short || !expected) && limit > floor.max(LEAST) {
            return Finding::GoLower(Self {
                limit: (limit / 2.0).max(LEAST),
                last: (limit, latency),
                ..self
            });
        }
        let (loaded_limit, loaded) = self.first;
        let was_overloaded = baseline.is_far_below(loaded_limit, loaded);
        baseline.probed(reading, was_overloaded);
        let target = baseline.allows(loaded_limit, loaded);
        match was_overloaded && !followed && loaded.over(latency) < 1.1 {
            true => Finding::JustSlower { target },
            false => Finding::Measured { target, expected },
        }
    }
}

/// Counts loaded windows only: without a queue, the baseline is in no doubt.
#[derive(Debug)]
pub(super) struct Schedule {
    left: u32,
    interval: u32,
    /// The target when the baseline was last measured.
    target: f64,
}

impl Schedule {
    /// For a baseline that may be wrong.
    pub(super) fn at_once(target: f64) -> Self {
        Self {
            left: 1,
            interval: UNSURE,
            target,
        }
    }

    /// For a baseline that is proved.
    pub(super) fn at_leisure(target: f64) -> Self {
        Self {
            left: SURE,
            interval: SURE,
            target,
        }
    }

    pub(super) fn hasten(&mut self) {
        self.left = self.left.min(2);
    }

    pub(super) fn probed(&mut self, target: f64, expected: bool) {
        self.interval = match expected {
            true => SURE.min(3 * self.interval),
            false => UNSURE,
        };
        (self.left, self.target) = (self.interval, target);
    }

    /// Counts a window, and says whether a probe is due. A target that drifts brings it nearer.
    pub(super) fn count(&mut self, target: f64) -> bool {
        let drifted = !(0.6..1.6).contains(&(target / self.target));
        self.left = self.left.saturating_sub(if drifted { 3 } else { 1 });
        self.left == 0
    }
}
