//! Hours, days and months as a calendar has them, numbered from 1970.

use std::fmt;
use std::time::UNIX_EPOCH;

use super::{Nanos, nanos};

const MINUTE: Nanos = 60_000_000_000;
const HOUR: Nanos = 60 * MINUTE;
const DAY: Nanos = 24 * HOUR;
const DAYS_BEFORE_MONTH: [u64; 12] = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Calendar {
    pub period: Period,
    /// Minutes east of UTC.
    pub offset: i16,
}

// A `Result` that holds a quota has its tag here, and is copied badly around a single byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u32)]
pub(crate) enum Period {
    Hour,
    Day,
    Month,
}

/// How a limiter tells the date.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Dates {
    /// By the system's clock, which is corrected, and counts time in which the machine slept.
    System,
    /// By the limiter's own clock, which started at this time since 1970.
    From(Nanos),
}

impl Dates {
    /// The time since 1970, when the limiter's own clock reads `now`.
    pub(crate) fn at(self, now: Nanos) -> Nanos {
        match self {
            Self::System => system_time(),
            Self::From(start) => start.saturating_add(now),
        }
    }
}

/// The time since 1970.
pub(crate) fn system_time() -> Nanos {
    UNIX_EPOCH.elapsed().map_or(0, nanos)
}

impl Period {
    pub(crate) const ALL: [Self; 3] = [Self::Hour, Self::Day, Self::Month];

    pub(crate) const fn name(self) -> &'static str {
        match self {
            Self::Hour => "hour",
            Self::Day => "day",
            Self::Month => "month",
        }
    }

    pub(super) const fn longest(self) -> Nanos {
        match self {
            Self::Hour => HOUR,
            Self::Day => DAY,
            Self::Month => 31 * DAY,
        }
    }
}

impl Calendar {
    /// The number of the period that `time` is in.
    pub(crate) fn number(self, time: Nanos) -> u64 {
        let local = time.saturating_add_signed(self.shift());
        if self.period != Period::Month {
            return local / self.period.longest();
        }
        // 400 years have 4,800 months and 146,097 days, so this is off by one at most.
        let day = local / DAY;
        let near = day * 4_800 / 146_097;
        let has_begun = |month: &u64| first_day(*month) <= day;
        (0..=near + 1).rev().find(has_begun).unwrap_or(0)
    }

    /// When the period of this number begins.
    pub(crate) fn start(self, number: u64) -> Nanos {
        let local = match self.period {
            Period::Month => first_day(number.min(u32::MAX.into())).checked_mul(DAY),
            period => number.checked_mul(period.longest()),
        };
        local.map_or(Nanos::MAX, |it| it.saturating_add_signed(-self.shift()))
    }

    fn shift(self) -> i64 {
        i64::from(self.offset) * MINUTE as i64
    }
}

/// The days from 1970 to the first of a month.
fn first_day(month: u64) -> u64 {
    let (year, month) = (1970 + month / 12, month as usize % 12);
    let leap_years_to = |year: u64| year / 4 - year / 100 + year / 400;
    let leap_days = leap_years_to(if month < 2 { year - 1 } else { year }) - leap_years_to(1969);
    365 * (year - 1970) + leap_days + DAYS_BEFORE_MONTH[month]
}

impl fmt::Display for Calendar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "calendar {}", self.period.name())?;
        let (hours, minutes) = (self.offset.abs() / 60, self.offset.abs() % 60);
        match self.offset {
            0 => Ok(()),
            ..0 => write!(f, " at UTC-{hours:02}:{minutes:02}"),
            _ => write!(f, " at UTC+{hours:02}:{minutes:02}"),
        }
    }
}

#[cfg(all(test, not(weir_loom)))]
mod tests {
    use super::super::{Ask, Buckets, Quota, Shortfall};
    use super::*;

    const SECOND: Nanos = 1_000_000_000;

    #[test]
    fn every_month_of_five_centuries_begins_where_a_count_of_days_says() {
        let months = Quota::per_calendar_month(1)
            .utc_offset_minutes(330)
            .calendar();
        let (months, mut day) = (months.unwrap(), 31);
        for number in 1..6_000 {
            let start = day * DAY - 330 * MINUTE;
            assert_eq!(months.start(number), start);
            assert_eq!(months.number(start), number);
            assert_eq!(months.number(start - 1), number - 1);
            let year = 1970 + number / 12;
            day += match number % 12 + 1 {
                2 if year % 400 == 0 || (year % 4 == 0 && year % 100 != 0) => 29,
                2 => 28,
                4 | 6 | 9 | 11 => 30,
                _ => 31,
            };
        }
        assert_eq!(months.start(u64::MAX), Nanos::MAX);
    }

    #[test]
    fn a_drained_quota_is_back_at_the_start_of_the_next_period() {
        // 2028-02-28, 23:10:00 UTC.
        let dates = Dates::From(1_835_392_200 * SECOND);
        for (quota, minutes) in [
            (Quota::per_calendar_hour(3), 50),
            (Quota::per_calendar_hour(3).utc_offset_minutes(330), 20),
            (Quota::per_calendar_day(3), 50),
            (
                Quota::per_calendar_day(3).utc_offset_minutes(-480),
                8 * 60 + 50,
            ),
            (Quota::per_calendar_month(3), 24 * 60 + 50),
            (
                Quota::per_calendar_month(3).utc_offset_minutes(60),
                23 * 60 + 50,
            ),
        ] {
            let (buckets, wait) = (Buckets::new(quota, dates), minutes * MINUTE);
            let take = |now, cost| buckets.take(Some(2), None, now, Ask::new(cost));
            assert!(take(0, 3).is_ok());
            assert!(matches!(take(0, 1), Err(Shortfall::Short(it)) if it.reset == wait));
            assert!(take(wait - 1, 1).is_err(), "{quota}");
            assert!(take(wait, 3).is_ok() && take(wait, 1).is_err(), "{quota}");
        }
    }
}
