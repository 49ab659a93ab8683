//! Gathers what happens under one limit into a reading.

use super::Nanos;
use super::latency::Latency;

/// A window is full once its latency is known to about this fraction.
const PRECISION: f64 = 0.1;
const MIN_SAMPLES: f64 = 30.0;
/// It is full anyway after this many, and five for each slot, so that a small limit does not dawdle.
const MAX_SAMPLES: f64 = 40.0;
/// The samples for each slot that make a glance.
const GLANCE: f64 = 0.6;

#[derive(Debug, Default)]
pub(super) struct Window {
    opened: Nanos,
    /// Until this time, what ends still shows the limit before.
    from: Nanos,
    settle: Nanos,
    span: Nanos,
    peak: u64,
    admitted: f64,
    in_flight_sum: f64,
    turned_away: f64,
    /// What ended after `from`, which is a fair sample.
    settled: Sums,
    /// What began in this window. That is known sooner, but lacks the slow requests.
    early: Sums,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Reading {
    pub latency: Latency,
    /// The arithmetic mean in nanoseconds, and the standard deviation as a fraction of it.
    pub mean: f64,
    pub variation: f64,
    /// The work in flight at admissions: its mean and its highest.
    pub load: f64,
    pub peak: f64,
    /// Requests a nanosecond that were admitted, and that found no free slot.
    pub admitted: f64,
    pub turned_away: f64,
    /// The share of the samples that failed. If those are timeouts, the true latency is higher.
    pub failed: f64,
}

#[derive(Debug, Default)]
struct Sums {
    count: f64,
    failed: f64,
    plain: Moments,
    log: Moments,
}

#[derive(Debug, Default)]
struct Moments {
    sum: f64,
    squares: f64,
}

impl Window {
    /// Lets `settle` pass, and then lasts for at least `span`.
    pub(super) fn open(now: Nanos, settle: Nanos, span: Nanos) -> Self {
        Self {
            opened: now,
            from: now.saturating_add(settle),
            settle,
            span,
            ..Self::default()
        }
    }

    pub(super) fn saw_in_flight(&mut self, in_flight: u64) {
        self.peak = self.peak.max(in_flight);
        self.admitted += 1.0;
        self.in_flight_sum += in_flight as f64;
    }

    pub(super) fn saw_no_room(&mut self) {
        self.turned_away += 1.0;
    }

    pub(super) fn peak(&self) -> u64 {
        self.peak
    }

    pub(super) fn lacked_room(&self) -> bool {
        self.turned_away > 0.0
    }

    pub(super) fn add(&mut self, took: Nanos, now: Nanos, failed: bool) {
        let plain = took.max(1) as f64;
        let log = plain.ln();
        if self.admitted == 0.0 && self.settle > 0 {
            // Settling starts once what is above a lowered limit has drained.
            self.from = now.saturating_add(self.settle);
        }
        if now >= self.from {
            self.settled.add(plain, log, failed);
        }
        if now.saturating_sub(took) >= self.opened {
            self.early.add(plain, log, failed);
        }
    }

    /// A first impression, after about one round trip.
    pub(super) fn glance(&self, now: Nanos, limit: u64) -> Option<Reading> {
        let enough = self.early.count >= GLANCE * limit as f64;
        let enough = enough && now.saturating_sub(self.opened) >= self.span / 4;
        enough.then(|| self.reading(&self.early, now))
    }

    /// The reading, once the window is full.
    pub(super) fn read(&self, now: Nanos, usual_spread: f64) -> Option<Reading> {
        let count = self.settled.count;
        if count < MIN_SAMPLES || now < self.from.saturating_add(self.span) {
            return None;
        }
        let spread = self.settled.log.deviation(count).max(usual_spread);
        let full =
            spread < PRECISION * count.sqrt() || count >= MAX_SAMPLES + 5.0 * self.peak as f64;
        full.then(|| self.reading(&self.settled, now))
    }

    fn reading(&self, sums: &Sums, now: Nanos) -> Reading {
        let latency = Latency {
            log: sums.log.sum / sums.count,
            // Outliers must not buy a long queue, or a long wait for the next window.
            spread: sums.log.deviation(sums.count).min(2.5),
            samples: sums.count,
        };
        let mean = sums.plain.sum / sums.count;
        let elapsed = now.saturating_sub(self.opened).max(1) as f64;
        Reading {
            latency,
            mean: mean.min(latency.log.exp() * (1.0 + 4.0 * latency.spread)),
            variation: sums.plain.deviation(sums.count) / mean,
            load: (self.in_flight_sum / self.admitted.max(1.0)).max(1.0),
            peak: self.peak as f64,
            admitted: self.admitted / elapsed,
            turned_away: self.turned_away / elapsed,
            failed: sums.failed / sums.count,
        }
    }
}

impl Reading {
    /// Long enough for most of what is in flight to end.
    pub(super) fn turnover(&self) -> f64 {
        self.mean * (1.0 + self.variation.min(3.0))
    }
}

impl Sums {
    fn add(&mut self, plain: f64, log: f64, failed: bool) {
        self.count += 1.0;
        self.failed += f64::from(failed);
        self.plain.add(plain);
        self.log.add(log);
    }
}

impl Moments {
    fn add(&mut self, value: f64) {
        self.sum += value;
        self.squares += value * value;
    }

    fn deviation(&self, count: f64) -> f64 {
        let variance = self.squares / count - (self.sum / count).powi(2);
        variance.max(0.0).sqrt()
    }
}
