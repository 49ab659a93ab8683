//! The latency of the backend when nothing queues inside it.

use super::Nanos;
use super::latency::Latency;
use super::window::Reading;

/// Slots on top, which keep a small backend busy between arrivals.
const HEADROOM: f64 = 1.3;
/// The latency to aim for, as a multiple of the baseline: this much, and a share of the spread.
const TOLERANCE: f64 = 1.35;
const SPREAD_SHARE: f64 = 0.35;
/// A probe aims at this share of the concurrency that saturates the backend, or less if it is noisy.
const PROBE_LOAD: f64 = 0.8;
/// Glances lack the slow requests, so where latencies vary they are trusted as this many samples.
const ROUGH_SAMPLES: f64 = 8.0;
/// Below this spread there are no slow requests to lack.
const EVEN: f64 = 0.3;
/// Latency below this multiple of the baseline shows no queue.
pub(super) const UNLOADED: f64 = 1.2;

#[derive(Clone, Copy, Debug)]
pub(super) struct Baseline {
    latency: Latency,
    /// The work in flight at which it was measured.
    load: f64,
    /// Whether it comes from glances alone.
    rough: bool,
}

impl Baseline {
    pub(super) fn new(reading: &Reading, rough: bool) -> Self {
        let (latency, load) = (reading.latency, reading.load);
        Self {
            latency,
            load,
            rough,
        }
    }

    /// In nanoseconds.
    pub(super) fn typical(self) -> f64 {
        self.latency.log.exp()
    }

    pub(super) fn is_rough(self) -> bool {
        self.rough
    }

    pub(super) fn latency(self) -> Latency {
        match self.rough && self.latency.spread > EVEN {
            true => self.latency.worth(ROUGH_SAMPLES),
            false => self.latency,
        }
    }

    /// Where latencies vary, a queue adds little to the tail, and noise must not starve the backend.
    pub(super) fn tolerance(self) -> f64 {
        TOLERANCE + SPREAD_SHARE * self.latency.spread
    }

    /// The limit that would bring latency to the tolerated one, if `limit` gave `latency`.
    pub(super) fn allows(self, limit: f64, latency: Latency) -> f64 {
        self.limit_for(self.tolerance(), limit, latency)
    }

    /// As [`allows`](Self::allows), but it tolerates hardly any queue while requests time out.
    pub(super) fn allows_after(self, limit: f64, reading: &Reading) -> f64 {
        match reading.failed > 0.01 {
            true => self.limit_for(UNLOADED, limit, reading.latency),
            false => self.allows(limit, reading.latency),
        }
    }

    fn limit_for(self, tolerance: f64, limit: f64, latency: Latency) -> f64 {
        limit * (tolerance / latency.over(self.latency)).clamp(0.25, 2.0) + HEADROOM
    }

    /// Whether `latency` is clearly more than a backend that is held at `limit` should have.
    pub(super) fn is_far_below(self, limit: f64, latency: Latency) -> bool {
        let expected = self.tolerance() * (1.0 + HEADROOM / limit);
        latency.exceeds(1.25 * expected, self.latency())
    }

    /// A limit under which the work of a calm window could take twice as long, or longer where a
    /// mix of quick and slow requests can shift, with a margin for chance.
    pub(super) fn room(self, calm: &Reading) -> f64 {
        let working = calm.load / calm.latency.over(self.latency).max(1.0);
        let slowed = working * (2.0 + 0.5 * self.latency.spread);
        (slowed + 3.0 * slowed.sqrt()).min(3.0 * calm.peak)
    }

    /// Whether requests were slow, and many of them so slow that they failed.
    pub(super) fn is_swamped_in(self, reading: &Reading) -> bool {
        reading.failed > 0.05 && reading.latency.over(self.latency) > self.tolerance()
    }

    pub(super) fn finds_quick(self, took: Nanos) -> bool {
        (took as f64) < self.typical()
    }

    pub(super) fn finds_slow(self, took: Nanos) -> bool {
        took as f64 > (self.latency.log + self.latency.spread).exp() * self.tolerance()
    }

    /// A limit at which nothing should queue, where [`allows`](Self::allows) has led to `target`.
    pub(super) fn probe_limit(self, target: f64) -> f64 {
        (target - HEADROOM) / self.tolerance() * self.probe_load()
    }

    /// Whether a probe found what it expected. If the baseline was itself measured under load, the
    /// probe is faster by all that it took off. The line is drawn halfway.
    pub(super) fn is_borne_out_by(self, probed: Latency) -> bool {
        let line = self.probe_load().ln() / -2.0;
        (-line..line * (1.0 + self.latency.spread)).contains(&(probed.log - self.latency.log))
    }

    fn probe_load(self) -> f64 {
        PROBE_LOAD / (1.0 + 0.4 * self.latency.spread)
    }

    /// Whether a glance at `limit` shows a queue.
    pub(super) fn is_below_glance(self, limit: f64, glance: Latency) -> bool {
        let spread = glance.spread.max(self.latency.spread);
        // The first few answers are the quickest, and a false alarm at a small limit lasts long.
        let doubt = match self.rough {
            false => 0.0,
            true if limit <= 4.0 || (limit <= 8.0 && spread > EVEN) => return false,
            true if self.latency.samples < 2.0 * ROUGH_SAMPLES => 1.0,
            true => 0.25,
        };
        glance.exceeds(UNLOADED * (doubt * spread).exp(), self.latency())
    }

    /// Whether a glance without a queue proves as much as a probe would.
    pub(super) fn is_proved_by(self, glance: &Reading) -> bool {
        let flat = glance.latency.over(self.latency) < UNLOADED;
        flat && glance.latency.spread < EVEN && glance.load >= 4.0 * self.load
    }

    /// Takes in a glance that showed no queue. Only the first few count, or it would creep up.
    pub(super) fn glanced(&mut self, glance: &Reading) {
        let new = glance.latency;
        let alike = new.over(self.latency) < UNLOADED * (2.0 * new.spread).exp();
        if self.rough && self.latency.exceeds(2.0, new) && new.samples >= ROUGH_SAMPLES {
            *self = Self::new(glance, true);
        } else if self.rough && alike && self.latency.samples < 2.0 * ROUGH_SAMPLES {
            self.latency = self.latency.pooled(new);
        }
    }

    /// Whether it comes from glances, and `reading` shows that they have missed slow requests.
    pub(super) fn is_shaken_by(self, reading: &Reading) -> bool {
        self.rough && reading.latency.spread > EVEN
    }

    /// Takes in a full window, unless a queue could be what makes it differ.
    pub(super) fn saw(&mut self, reading: &Reading) {
        let (known, new) = (self.latency(), reading.latency);
        if known.exceeds(1.05, new) {
            self.measured(reading);
        } else if self.is_shaken_by(reading) {
            // The missed requests explain about this much. A probe must find out the rest.
            let log = new.log.min(known.log + 0.5 * new.spread);
            self.latency = Latency { log, ..new }.worth(2.0 * ROUGH_SAMPLES);
        }
        self.rough = false;
    }

    /// As [`saw`](Self::saw), for a window in which the limit was not reached.
    pub(super) fn saw_calm(&mut self, reading: &Reading) {
        let new = reading.latency;
        if self.is_shaken_by(reading) {
            self.measured(reading);
        } else if !self.rough && reading.load <= 1.1 * self.load {
            self.latency = self.latency.updated(new);
        } else {
            self.saw(reading);
        }
    }

    /// Takes in a probe's last window.
    pub(super) fn probed(&mut self, reading: &Reading, was_overloaded: bool) {
        let new = reading.latency;
        let surprise = !self.is_borne_out_by(new);
        if surprise && new.log > self.latency.log && new.spread > EVEN && !was_overloaded {
            // Nothing else says that the backend is slower, so this may be chance.
            self.latency = self.latency.worth(new.samples).pooled(new);
            return;
        }
        // Old samples that the probe contradicts count for little.
        self.rough |= surprise;
        self.measured(reading);
    }

    /// Takes in a window that is known to have had no queue.
    fn measured(&mut self, reading: &Reading) {
        let latency = self.latency().updated(reading.latency);
        *self = Self {
            latency,
            ..Self::new(reading, false)
        };
    }
}
