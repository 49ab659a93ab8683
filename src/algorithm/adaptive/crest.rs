//! Finds the limit past which a backend does less, as one that thrashes does.
//!
//! Latency cannot tell that from an ordinary queue. So this tries a lower limit now and then, and
//! keeps it as a cap if more gets done. It tries higher ones too, so that a cap does not outstay.

use super::window::Reading;

/// The changes to try in turn, as shares of the limit.
const STEPS: [f64; 4] = [-0.16, 0.08, -0.08, 0.08];
/// The windows before a trial: while there is no cap, and while there is one to lose by it.
const PAUSE: u32 = 5;
const PAUSE_UNDER_CAP: u32 = 12;
/// Throughputs are compared once each is known to about this fraction.
const PRECISION: f64 = 0.035;
const MAX_WINDOWS: u32 = 8;

#[derive(Debug, Default)]
pub(super) struct Crest {
    cap: Option<f64>,
    trial: Option<Trial>,
    next_step: usize,
    tally: Tally,
}

#[derive(Clone, Copy, Debug)]
struct Trial {
    limit: f64,
    step: f64,
    before: Tally,
}

/// Sums over the windows under one cap, weighted by their samples.
#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    windows: u32,
    samples: f64,
    load: f64,
    time: f64,
    variance: f64,
}

impl Crest {
    pub(super) fn cap(&self) -> Option<f64> {
        self.trial.map(|trial| trial.limit).or(self.cap)
    }

    /// Takes a window in which `limit` was kept full. `target` is what latency alone would allow.
    pub(super) fn observe(&mut self, reading: &Reading, limit: f64, target: f64) {
        self.tally.add(reading);
        if self.tally.error() > PRECISION {
            // A cap that takes this long to check could hold back a backend that has recovered.
            if self.tally.windows >= MAX_WINDOWS {
                *self = Self::default();
            }
            return;
        }
        if let Some(trial) = self.trial.take() {
            self.judge(trial, target);
        } else if self.is_due(limit) {
            self.next_step = self.cap.map_or(0, |_| (self.next_step + 1) % STEPS.len());
            self.begin(limit, STEPS[self.next_step]);
        }
    }

    /// Takes a window with slots to spare, whose throughput shows only the demand.
    pub(super) fn relax(&mut self, target: f64) {
        let cap = self.cap.map(|cap| stepped(cap, STEPS[1]));
        *self = Self::default();
        self.cap = cap.filter(|&cap| cap < target);
    }

    fn is_due(&self, limit: f64) -> bool {
        match self.cap {
            Some(_) => self.tally.windows >= PAUSE_UNDER_CAP,
            // A small backend would miss the one slot too much.
            None => self.tally.windows >= PAUSE && limit > 6.0,
        }
    }

    fn begin(&mut self, limit: f64, step: f64) {
        self.trial = Some(Trial {
            limit: stepped(limit, step),
            step,
            before: std::mem::take(&mut self.tally),
        });
    }

    fn judge(&mut self, trial: Trial, target: f64) {
        let gain = (self.tally.throughput() / trial.before.throughput()).ln();
        // A lower limit must prove itself, and a higher one need only do no harm.
        let (needed, next_step) = match trial.step < 0.0 {
            true => (
                (2.0 * self.tally.error().hypot(trial.before.error())).clamp(0.02, 0.07),
                trial.step,
            ),
            false => (-0.005, (2.0 * trial.step).min(1.0)),
        };
        if gain <= needed {
            self.tally = Tally::default();
        } else if trial.limit >= target {
            *self = Self::default();
        } else {
            self.cap = Some(trial.limit);
            self.begin(trial.limit, next_step);
        }
    }
}

/// Moves by at least one slot.
fn stepped(limit: f64, step: f64) -> f64 {
    let slots = (limit * step.abs()).round().max(1.0);
    (limit + slots.copysign(step)).max(1.0)
}

impl Tally {
    fn add(&mut self, reading: &Reading) {
        let samples = reading.latency.samples;
        self.windows = self.windows.saturating_add(1);
        self.samples += samples;
        self.load += samples * reading.load;
        self.time += samples * reading.mean;
        self.variance += samples * reading.variation.powi(2);
    }

    /// By Little's law, which unlike a count does not depend on where a window happens to end.
    fn throughput(&self) -> f64 {
        self.load / self.time
    }

    fn error(&self) -> f64 {
        self.variance.sqrt() / self.samples
    }
}
