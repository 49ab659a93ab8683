use std::fmt;
use std::time::Duration;

use super::Nanos;

/// A number of tokens per period, and how many may be spent at once.
///
/// A bucket starts full and refills continuously. With zero tokens or a burst of zero, nothing
/// passes.
///
/// ```
/// use std::time::Duration;
/// use tower_weir::Quota;
///
/// let quota = Quota::new(1, Duration::from_millis(50)).burst(200);
/// assert_eq!(quota.max_burst(), 200);
/// assert_eq!(Quota::per_minute(600).max_burst(), 600);
/// assert_eq!(Quota::per_minute(600).to_string(), "600 per minute");
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Quota {
    tokens: u64,
    period: Nanos,
    burst: u64,
}

impl Quota {
    /// `tokens` per `period`, with a burst of `tokens`.
    ///
    /// A period of zero counts as one nanosecond, and one above 584 years as 584 years.
    pub const fn new(tokens: u64, period: Duration) -> Self {
        let period = match period.as_nanos() {
            0 => 1,
            long if long > u64::MAX as u128 => u64::MAX,
            period => period as u64,
        };
        Self {
            tokens,
            period,
            burst: tokens,
        }
    }

    /// `tokens` per second.
    pub const fn per_second(tokens: u64) -> Self {
        Self::new(tokens, Duration::from_secs(1))
    }

    /// `tokens` per minute.
    pub const fn per_minute(tokens: u64) -> Self {
        Self::new(tokens, Duration::from_secs(60))
    }

    /// `tokens` per hour.
    pub const fn per_hour(tokens: u64) -> Self {
        Self::new(tokens, Duration::from_secs(3_600))
    }

    /// `tokens` per 24 hours.
    pub const fn per_day(tokens: u64) -> Self {
        Self::new(tokens, Duration::from_secs(86_400))
    }

    /// Sets the size of the bucket: the most that can be spent at once. Default: one period's tokens.
    #[must_use]
    pub const fn burst(mut self, burst: u64) -> Self {
        self.burst = burst;
        self
    }

    /// The tokens that arrive in each period.
    pub const fn tokens(&self) -> u64 {
        self.tokens
    }

    /// The period.
    pub const fn period(&self) -> Duration {
        Duration::from_nanos(self.period)
    }

    /// The size of the bucket.
    pub const fn max_burst(&self) -> u64 {
        self.burst
    }

    pub(crate) const fn period_nanos(&self) -> Nanos {
        self.period
    }

    pub(crate) const fn is_closed(&self) -> bool {
        self.tokens == 0 || self.burst == 0
    }

    /// The period as it reads after "per".
    pub(crate) fn period_name(&self) -> impl fmt::Display {
        let period = self.period();
        fmt::from_fn(move |f| match (period.as_secs(), period.subsec_nanos()) {
            (1, 0) => f.write_str("second"),
            (60, 0) => f.write_str("minute"),
            (3_600, 0) => f.write_str("hour"),
            (86_400, 0) => f.write_str("day"),
            _ => write!(f, "{period:?}"),
        })
    }
}

impl fmt::Display for Quota {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} per {}", self.tokens, self.period_name())?;
        if self.burst != self.tokens {
            write!(f, ", burst {}", self.burst)?;
        }
        Ok(())
    }
}
