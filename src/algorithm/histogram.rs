//! Counts times by how long they were.

use std::time::Duration;

use super::Nanos;

/// The upper end of each step, and its label in a metric.
const STEPS: [(Duration, &str); 12] = [
    (Duration::from_millis(5), "0.005"),
    (Duration::from_millis(10), "0.01"),
    (Duration::from_millis(25), "0.025"),
    (Duration::from_millis(50), "0.05"),
    (Duration::from_millis(100), "0.1"),
    (Duration::from_millis(250), "0.25"),
    (Duration::from_millis(500), "0.5"),
    (Duration::from_secs(1), "1"),
    (Duration::from_millis(2_500), "2.5"),
    (Duration::from_secs(5), "5"),
    (Duration::from_secs(30), "30"),
    (Duration::MAX, "+Inf"),
];

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Histogram {
    counts: [u64; STEPS.len()],
    sum: u128,
}

impl Histogram {
    #[inline]
    pub(crate) fn add(&mut self, time: Nanos) {
        let passed = STEPS
            .iter()
            .take_while(|(end, _)| end.as_nanos() < time.into());
        self.counts[passed.count()] += 1;
        self.sum += u128::from(time);
    }

    /// In whole microseconds.
    pub(crate) fn sum(&self) -> Duration {
        Duration::from_micros((self.sum / 1_000).try_into().unwrap_or(u64::MAX))
    }

    /// Each step's end and label, and how many times were no longer.
    pub(crate) fn steps(self) -> impl Iterator<Item = (Duration, &'static str, u64)> {
        let steps = STEPS.into_iter().zip(self.counts);
        steps.scan(0, |sum, ((end, label), count)| {
            *sum += count;
            Some((end, label, *sum))
        })
    }
}
