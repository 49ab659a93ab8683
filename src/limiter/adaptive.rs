//! Finds a concurrency limit from latency.
//!
//! Once a backend is saturated, its mean latency grows in step with the work in flight. The
//! controller holds it somewhat above the unloaded *baseline*, where the backend is busy and its
//! own queue is short. Where latencies vary a lot it allows more, since a queue then adds little to
//! the tail, and noise must not starve the backend. From time to time it *probes*: it lowers the
//! limit for one window, to measure the baseline again.

use super::Nanos;

/// The mean to aim for, as a multiple of the baseline: this much, and a share of the spread.
const TOLERANCE: f64 = 1.35;
const SPREAD_SHARE: f64 = 0.5;
/// Slots on top, which keep a small backend busy between arrivals.
const HEADROOM: f64 = 1.3;
/// A probe aims at this share of the concurrency that saturates the backend.
const PROBE_LOAD: f64 = 0.75;
const WINDOWS_BETWEEN_PROBES: u32 = 16;
/// A window ends once its mean is known to about this fraction.
const PRECISION: f64 = 0.2;
const MIN_SAMPLES: f64 = 30.0;
/// It ends anyway after this many, and five for each slot, so that a small limit does not dawdle.
const MAX_SAMPLES: f64 = 60.0;

/// The bounds of a concurrency limit that finds its own number.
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
}

impl Adaptive {
    /// Starts at the number of cores, and moves between 1 and 1,000.
    pub fn new() -> Self {
        // Learning it reads files, and a policy may have thousands of adaptive limits.
        static CORES: std::sync::LazyLock<usize> = std::sync::LazyLock::new(|| {
            std::thread::available_parallelism().map_or(1, |cores| cores.get())
        });
        let cores = *CORES;
        Self {
            start: cores as u64,
            floor: 1,
            ceiling: 1_000,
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

    fn clamp(&self, limit: f64) -> f64 {
        limit.clamp(self.floor as f64, self.ceiling as f64)
    }
}

impl Default for Adaptive {
    fn default() -> Self {
        Self::new()
    }
}

#[derive(Debug)]
pub(super) struct Controller {
    bounds: Adaptive,
    /// The limit between probes, with its fraction.
    target: f64,
    /// The limit in force.
    limit: u64,
    baseline: Option<Latency>,
    /// The limit, during a probe.
    probe: Option<f64>,
    until_probe: u32,
    window: Window,
}

#[derive(Debug, Default)]
struct Window {
    /// Until this time, what ends still shows the limit before.
    from: Nanos,
    until: Nanos,
    peak: u64,
    samples: f64,
    sum: f64,
    square_sum: f64,
}

#[derive(Clone, Copy, Debug)]
struct Latency {
    mean: f64,
    /// The standard deviation, and the standard error of the mean, as fractions of the mean.
    spread: f64,
    error: f64,
}

impl Controller {
    pub(super) fn new(bounds: Adaptive) -> Self {
        let target = bounds.clamp(bounds.start as f64);
        Self {
            bounds,
            target,
            limit: target as u64,
            baseline: None,
            probe: None,
            until_probe: 2,
            window: Window::default(),
        }
    }

    pub(super) fn limit(&self) -> u64 {
        self.limit
    }

    pub(super) fn saw_in_flight(&mut self, in_flight: u64) {
        self.window.peak = self.window.peak.max(in_flight);
    }

    pub(super) fn sample(&mut self, started: Nanos, now: Nanos, succeeded: bool) {
        let took = now.saturating_sub(started).max(1) as f64;
        // A quick failure says nothing of the backend's speed; a slow one may be a timeout.
        let slow = |baseline: Latency| took > baseline.mean * baseline.tolerance();
        if now < self.window.from || !(succeeded || self.baseline.is_some_and(slow)) {
            return;
        }
        let usual_spread = self.baseline.map_or(0.0, |baseline| baseline.spread);
        let Some(latency) = self.window.add(took, now, usual_spread) else {
            return;
        };
        self.adjust(latency);
        // Long enough for most of what is in flight to end.
        let turnover = (latency.mean * (1.0 + 2.0 * latency.spread.max(usual_spread))) as Nanos;
        self.window = Window {
            from: now.saturating_add(turnover),
            until: now.saturating_add(turnover.saturating_mul(3)),
            ..Window::default()
        };
    }

    fn adjust(&mut self, latency: Latency) {
        let peak = self.window.peak as f64;
        let baseline = *self.baseline.get_or_insert(latency);
        if self.probe.is_some() {
            self.end_probe(latency, baseline);
        } else if peak <= self.probe_limit(baseline) && self.window.peak < self.limit {
            // As light as a probe. The limit was not the matter, so it stays.
            self.baseline = Some(baseline.updated(latency));
        } else {
            self.steer(latency, baseline);
        }
        self.target = self.bounds.clamp(self.target);
        let limit = self.probe.unwrap_or(self.target);
        self.limit = self.bounds.clamp(limit.round()) as u64;
    }

    fn steer(&mut self, latency: Latency, mut baseline: Latency) {
        if latency.mean < baseline.mean && !latency.agrees_with(baseline) {
            baseline = baseline.updated(latency);
        }
        baseline.spread = baseline.spread.max(latency.spread);
        self.baseline = Some(baseline);
        let gain = (baseline.tolerance() * baseline.mean / latency.mean).clamp(0.4, 2.0);
        let wanted = self.window.peak as f64 * gain + HEADROOM;
        if self.window.peak < self.limit {
            // Nothing was refused: there is no call to grow, and a probe would start refusing.
            if gain < 1.0 && self.window.peak > 0 {
                self.target = self.target.min(wanted);
            }
            return;
        }
        self.target = wanted;
        // While the limit climbs at no cost in latency, the baseline holds.
        // While it is being cut, or only the headroom holds it up, the baseline may be too low.
        let doubt = match gain {
            ..0.8 => 4,
            _ if gain < baseline.tolerance() / 1.2 => 1,
            _ => 0,
        };
        self.until_probe = self.until_probe.saturating_sub(doubt);
        if self.until_probe == 0 {
            self.target = self.target.min(self.limit as f64);
            self.probe = Some(self.probe_limit(baseline));
        }
    }

    fn end_probe(&mut self, latency: Latency, baseline: Latency) {
        self.baseline = Some(baseline.updated(latency));
        self.until_probe = WINDOWS_BETWEEN_PROBES;
        let limit = self.limit as f64;
        self.target = self
            .target
            .min(2.0 * limit * baseline.tolerance() + HEADROOM);
        // Something has changed, so this window may have been loaded too. Only one that is no
        // faster at half the limit shows that it was not.
        let unsure = !latency.agrees_with(baseline) && self.limit > self.bounds.floor.max(2);
        self.probe = unsure.then_some(limit / 2.0);
    }

    fn probe_limit(&self, baseline: Latency) -> f64 {
        let limit = (self.target - HEADROOM) * PROBE_LOAD / baseline.tolerance();
        // One slot idles a small backend for too long.
        limit.max((self.target / 2.0).min(2.0))
    }
}

impl Window {
    /// The window's latency, once that is known well enough.
    fn add(&mut self, took: f64, now: Nanos, usual_spread: f64) -> Option<Latency> {
        self.samples += 1.0;
        self.sum += took;
        self.square_sum += took * took;
        if self.samples < MIN_SAMPLES || now < self.until {
            return None;
        }
        let mean = self.sum / self.samples;
        let variance = (self.square_sum / self.samples - mean * mean).max(0.0);
        let spread = variance.sqrt() / mean;
        // A window that happens to have no slow query must not pass for a precise one.
        let error = spread.max(usual_spread) / self.samples.sqrt();
        let enough = self.samples >= MAX_SAMPLES + 5.0 * self.peak as f64;
        (error < PRECISION || enough).then_some(Latency {
            mean,
            // One outlier must not buy a long queue, or a long wait for the next window.
            spread: spread.min(2.0),
            error,
        })
    }
}

impl Latency {
    fn tolerance(self) -> f64 {
        TOLERANCE + SPREAD_SHARE * self.spread
    }

    fn agrees_with(self, other: Self) -> bool {
        (self.mean / other.mean).ln().abs() < 0.08 + 2.0 * self.error.hypot(other.error)
    }

    /// Averages two readings of the same thing, and otherwise takes the new one.
    fn updated(self, new: Self) -> Self {
        if !self.agrees_with(new) {
            let spread = new.spread.max(self.spread.midpoint(new.spread));
            return Self { spread, ..new };
        }
        Self {
            mean: self.mean.midpoint(new.mean),
            spread: self.spread.midpoint(new.spread),
            error: self.error.hypot(new.error) / 2.0,
        }
    }
}
