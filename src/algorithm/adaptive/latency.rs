//! A measured latency, and how far it can be trusted.

/// Readings this close are the same, however precise they are.
const SAME: f64 = 0.08;
/// Old samples count for at most this many, so that a pooled reading can still move.
const MEMORY: f64 = 200.0;

/// The mean is geometric: a stalled upload or a rare slow query hardly moves it, and a queue,
/// which delays every request, does.
#[derive(Clone, Copy, Debug)]
pub(super) struct Latency {
    /// The mean and the standard deviation of the samples' logarithms.
    pub log: f64,
    pub spread: f64,
    pub samples: f64,
}

impl Latency {
    /// How many times `other` this is.
    pub(super) fn over(self, other: Self) -> f64 {
        (self.log - other.log).exp()
    }

    /// The standard error of [`over`](Self::over), as a fraction.
    pub(super) fn error(self, other: Self) -> f64 {
        // A few samples that happen to be alike must not pass for a precise reading.
        let unseen = (2.0 / (self.samples + other.samples)).sqrt();
        self.spread.max(other.spread).max(unseen)
            * (self.samples.recip() + other.samples.recip()).sqrt()
    }

    /// Whether this is more than `factor` times `other`, beyond what chance explains.
    pub(super) fn exceeds(self, factor: f64, other: Self) -> bool {
        self.log - other.log > factor.ln() + 2.0 * self.error(other)
    }

    fn agrees_with(self, other: Self) -> bool {
        (self.log - other.log).abs() < SAME + 2.0 * self.error(other)
    }

    /// The same reading, trusted as if it had at most so many samples.
    pub(super) fn worth(self, samples: f64) -> Self {
        let samples = self.samples.min(samples);
        Self { samples, ..self }
    }

    pub(super) fn pooled(self, new: Self) -> Self {
        let samples = self.samples.min(MEMORY) + new.samples;
        let (share, gap) = (new.samples / samples, new.log - self.log);
        let within = (1.0 - share) * self.spread.powi(2) + share * new.spread.powi(2);
        Self {
            log: self.log + share * gap,
            spread: (within + share * (1.0 - share) * gap * gap).sqrt(),
            samples,
        }
    }

    /// Pools two readings of the same thing, and otherwise takes the new one.
    pub(super) fn updated(self, new: Self) -> Self {
        if self.agrees_with(new) {
            return self.pooled(new);
        }
        let spread = new.spread.max(self.spread.midpoint(new.spread));
        Self { spread, ..new }
    }
}
