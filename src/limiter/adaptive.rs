//! Finds a concurrency limit from latency.
//!
//! Once a backend is saturated, its latency grows in step with the work in flight. The controller
//! holds latency a little above the unloaded *baseline*, where the backend is busy and its own
//! queue is short. It judges in windows, by the geometric mean, which a few slow queries hardly
//! move. From time to time it halves the limit for one window to measure the baseline again.

use super::Nanos;

/// The latency to aim for, as a multiple of the baseline.
const TOLERANCE: f64 = 1.4;
/// A window ends once its mean is known to about this fraction, or is clearly off target.
const PRECISION: f64 = 0.09;
const MIN_SAMPLES: f64 = 12.0;
const MAX_SAMPLES: f64 = 400.0;
/// A window lasts this many mean latencies at least, so that slow queries have time to end in it.
const MIN_LATENCIES: f64 = 4.0;
const WINDOWS_BETWEEN_PROBES: u32 = 14;
/// Means that differ by less than this factor count as the same.
const SAME: f64 = 1.2;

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
        let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get());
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
    baseline: Option<f64>,
    probing: bool,
    until_probe: u32,
    /// The peak in flight and the mean latency of the window before.
    previous: Option<(f64, f64)>,
    window: Window,
}

#[derive(Debug, Default)]
struct Window {
    opened: Nanos,
    peak: u64,
    samples: f64,
    log_sum: f64,
    log_square_sum: f64,
}

impl Controller {
    pub(super) fn new(bounds: Adaptive) -> Self {
        let target = bounds.clamp(bounds.start as f64);
        Self {
            bounds,
            target,
            limit: target as u64,
            baseline: None,
            probing: false,
            until_probe: 1,
            previous: None,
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
        let latency = now.saturating_sub(started).max(1) as f64;
        // A quick failure says nothing of the backend's speed; a slow one may be a timeout.
        let telling = succeeded || self.baseline.is_some_and(|base| latency > base * TOLERANCE);
        // Work that began under an earlier limit says nothing of this one.
        if !telling || started < self.window.opened {
            return;
        }
        let window = &mut self.window;
        let log = latency.ln();
        window.samples += 1.0;
        window.log_sum += log;
        window.log_square_sum += log * log;
        if let Some(mean) = self.settled_mean(now) {
            self.adjust(mean);
            self.window = Window {
                opened: now,
                ..Window::default()
            };
        }
    }

    fn settled_mean(&self, now: Nanos) -> Option<f64> {
        let window = &self.window;
        let log_mean = window.log_sum / window.samples;
        let mean = log_mean.exp();
        let age = now.saturating_sub(window.opened) as f64;
        if window.samples < MIN_SAMPLES || age < MIN_LATENCIES * mean {
            return None;
        }
        let variance = (window.log_square_sum / window.samples - log_mean * log_mean).max(0.0);
        let error = (variance / window.samples).sqrt();
        let off_target = match self.baseline {
            Some(baseline) if !self.probing => (mean / (baseline * TOLERANCE)).ln().abs(),
            _ => 0.0,
        };
        let known = error < PRECISION.max(off_target / 2.0) || window.samples >= MAX_SAMPLES;
        known.then_some(mean)
    }

    fn adjust(&mut self, mean: f64) {
        let peak = self.window.peak as f64;
        let previous = self.previous.replace((peak, mean));
        let baseline = self.baseline.unwrap_or(mean);
        let same = |a: f64, b: f64| a < b * SAME && b < a * SAME;

        if std::mem::take(&mut self.probing) {
            self.until_probe = WINDOWS_BETWEEN_PROBES;
            self.baseline = Some((mean * baseline).sqrt());
            if !same(mean, baseline) {
                // The backend has changed, and this window may have been loaded too: look again.
                self.baseline = Some(mean);
                self.target = self.target.min(peak * 2.0 * (mean / baseline).max(0.6));
                self.until_probe = 2;
            }
        } else if peak * 2.0 <= self.target {
            // As light as a probe. The limit was not the matter, so it stays.
            self.baseline = Some((mean * baseline).sqrt());
        } else {
            // Less in flight and no faster: the work itself has become slower.
            let cut_in_vain = previous.is_some_and(|(earlier_peak, earlier_mean)| {
                peak * TOLERANCE < earlier_peak && same(mean, earlier_mean)
            });
            if cut_in_vain && mean > baseline * TOLERANCE * SAME {
                self.until_probe = 1;
            }
            let baseline = baseline.min(mean * SAME);
            self.baseline = Some(baseline);
            // The one on top keeps a small backend busy between arrivals.
            let wanted = peak * (TOLERANCE * baseline / mean).clamp(0.3, 2.0) + 1.0;
            let reached = self.window.peak >= self.limit;
            if reached || wanted < self.target {
                self.target = wanted;
            }
            // While the limit climbs at no cost in latency, the baseline holds.
            if mean > baseline * SAME || self.until_probe <= 2 {
                self.until_probe = self.until_probe.saturating_sub(1);
            }
            self.probing = self.until_probe == 0;
        }

        self.target = self.bounds.clamp(self.target);
        let share = if self.probing { 0.5 } else { 1.0 };
        self.limit = self.bounds.clamp((self.target * share).round()) as u64;
    }
}
