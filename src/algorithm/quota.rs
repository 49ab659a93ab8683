//! A new way of counting tokens is a variant of `Quota`.
//!
//! | To have the new quota | Change |
//! |---|---|
//! | Count | `algorithm/quota.rs` for its constructor and `Display`, and `algorithm/rate.rs` for its arithmetic. `algorithm/calendar.rs` is an example of what that may need. |
//! | Read and written as text | `settings/quota.rs` and `policy/spec/quantity.rs` |
//! | Pace a streamed body, or not | `limits/rate/pace.rs` |
//! | Work in Redis | In `store/`: `debt.rs`, `script.rs`, `key_name.rs`, and a Lua file that `short.lua` calls. `known.rs` says whether it is leased, and `one_key.rs` reads it back for a balance. |

use std::fmt;
use std::time::Duration;

use super::{Calendar, Nanos, Period};

const MAX_OFFSET: i16 = 24 * 60 - 1;

/// A number of tokens per period, and how many may be spent at once.
///
/// A bucket starts full and refills continuously. With zero tokens or a burst of zero, nothing
/// passes. For a plan that is billed, use a [calendar quota](Self::per_calendar_day).
///
/// ```
/// use std::time::Duration;
/// use tower_weir::Quota;
///
/// let quota = Quota::new(1, Duration::from_millis(50)).burst(200);
/// assert_eq!(quota.max_burst(), 200);
/// assert_eq!(Quota::per_minute(600).max_burst(), 600);
/// assert_eq!(Quota::per_minute(600).to_string(), "600 per minute");
/// assert_eq!("1/50ms, burst 200".parse(), Ok(quota));
/// ```
///
/// # Calendar quotas
///
/// A debt is paid from the periods that follow. With a [`burst`](Self::burst) above the quota, unused tokens carry
/// over up to that burst, and a new key starts with all of it. A local limit's queue lets a request wait for the next
/// period if that starts within `max_wait`, and a shared one's does not. A streamed body that runs out of bytes is
/// refused, where a bucket would pace it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Quota {
    tokens: u64,
    period: Nanos,
    burst: u64,
    calendar: Option<Calendar>,
}

impl Quota {
    /// `tokens` per `period`, with a burst of `tokens`.
    ///
    /// A period of zero counts as one nanosecond, and one above 584 years as 584 years.
    #[must_use]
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
            calendar: None,
        }
    }

    /// `tokens` per second.
    #[must_use]
    pub const fn per_second(tokens: u64) -> Self {
        Self::new(tokens, Duration::from_secs(1))
    }

    /// `tokens` per minute.
    #[must_use]
    pub const fn per_minute(tokens: u64) -> Self {
        Self::new(tokens, Duration::from_secs(60))
    }

    /// `tokens` per hour.
    #[must_use]
    pub const fn per_hour(tokens: u64) -> Self {
        Self::new(tokens, Duration::from_secs(3_600))
    }

    /// `tokens` per 24 hours. A full bucket and a day's refill add up, so `per_day(1000)` admits
    /// 1,999 in its first day.
    #[must_use]
    pub const fn per_day(tokens: u64) -> Self {
        Self::new(tokens, Duration::from_secs(86_400))
    }

    /// As [`per_calendar_day`](Self::per_calendar_day), for each hour on the clock.
    #[must_use]
    pub const fn per_calendar_hour(tokens: u64) -> Self {
        Self::per_calendar(tokens, Period::Hour)
    }

    /// `tokens` from each midnight to the next, in UTC. They all come back at midnight, and none
    /// before.
    ///
    /// ```
    /// use tower_weir::{Quota, RateLimiter};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let plan = RateLimiter::new(Quota::per_calendar_day(1_000).utc_offset_minutes(-8 * 60));
    /// assert!(plan.check(1_000).is_ok());
    ///
    /// let until_midnight = plan.check(1).unwrap_err().retry_after().unwrap();
    /// tokio::time::advance(until_midnight / 2).await;
    /// assert_eq!(plan.remaining(), 0);
    /// tokio::time::advance(until_midnight - until_midnight / 2).await;
    /// assert_eq!(plan.remaining(), 1_000);
    /// # }
    /// ```
    #[must_use]
    pub const fn per_calendar_day(tokens: u64) -> Self {
        Self::per_calendar(tokens, Period::Day)
    }

    /// As [`per_calendar_day`](Self::per_calendar_day), from the first of each month.
    #[must_use]
    pub const fn per_calendar_month(tokens: u64) -> Self {
        Self::per_calendar(tokens, Period::Month)
    }

    pub(crate) const fn per_calendar(tokens: u64, period: Period) -> Self {
        let mut quota = Self::new(tokens, Duration::from_nanos(period.longest()));
        quota.calendar = Some(Calendar { period, offset: 0 });
        quota
    }

    /// Has a calendar quota follow the time `minutes` east of UTC, which is less than a day either
    /// way. Other quotas are the same everywhere.
    #[must_use]
    pub const fn utc_offset_minutes(mut self, minutes: i16) -> Self {
        if let Some(calendar) = &mut self.calendar {
            calendar.offset = match minutes {
                MAX_OFFSET.. => MAX_OFFSET,
                _ if minutes < -MAX_OFFSET => -MAX_OFFSET,
                _ => minutes,
            };
        }
        self
    }

    /// Sets the size of the bucket: the most that can be spent at once. Default: one period's tokens.
    ///
    /// With more than that, a calendar quota keeps unused tokens for later periods.
    #[must_use]
    pub const fn burst(mut self, burst: u64) -> Self {
        self.burst = burst;
        self
    }

    /// The tokens that arrive in each period.
    pub const fn tokens(&self) -> u64 {
        self.tokens
    }

    /// The period. That of a calendar month is 31 days.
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

    pub(crate) const fn calendar(&self) -> Option<Calendar> {
        self.calendar
    }

    pub(crate) const fn is_closed(&self) -> bool {
        self.tokens == 0 || self.burst == 0
    }

    /// The period as it reads after "per".
    pub(crate) fn period_name(&self) -> impl fmt::Display {
        PeriodName(*self)
    }
}

struct PeriodName(Quota);

impl fmt::Display for PeriodName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(calendar) = self.0.calendar {
            return calendar.fmt(f);
        }
        let period = self.0.period();
        match (period.as_secs(), period.subsec_nanos()) {
            (1, 0) => f.write_str("second"),
            (60, 0) => f.write_str("minute"),
            (3_600, 0) => f.write_str("hour"),
            (86_400, 0) => f.write_str("day"),
            _ => write!(f, "{period:?}"),
        }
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
