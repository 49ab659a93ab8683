//! What a limit's keys ask for, from which its numbers can be chosen.

mod levels;
mod sample;

pub(crate) use levels::Levels;
pub(crate) use sample::{Findings, Sample};

/// How a figure is spread: the values that half of all, 90% and 99% do not exceed, and the highest.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Percentiles {
    /// The median.
    pub p50: f64,
    /// The 90th percentile.
    pub p90: f64,
    /// The 99th percentile.
    pub p99: f64,
    /// The highest.
    pub max: f64,
}

impl Percentiles {
    /// Of `count` values, where `nth` gives the one at a position in rising order.
    pub(crate) fn of(count: u64, nth: impl Fn(u64) -> f64) -> Self {
        let at = |percent: u64| nth((count.saturating_mul(percent)).div_ceil(100) - 1);
        match count {
            0 => Self::default(),
            _ => Self {
                p50: at(50),
                p90: at(90),
                p99: at(99),
                max: at(100),
            },
        }
    }
}
