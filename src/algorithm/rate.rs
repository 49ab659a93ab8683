//! The arithmetic of one token bucket, whose whole state is the tick at which it is full again.
//!
//! Each quota has its own length of tick, chosen so that a token is a whole number of ticks. That
//! keeps bursts exact and loses no fractions, from a few tokens a year to billions a second.
//!
//! Waiting is booking ahead: a waiter takes its tokens at once, which puts the bucket in debt, and
//! sleeps until they have arrived. Each later caller finds that debt, so tokens go in order of
//! arrival and a cheap request cannot overtake a costly one. A refusal writes nothing.
//!
//! A calendar quota is the same bucket on a clock that stands still within a period, and then
//! jumps by one period's tokens.

use std::num::NonZeroU64;

use super::{Calendar, Dates, Nanos, Quota};

/// Leaves room in a `u64` for the time and for waiters, beside a full bucket.
const MAX_CAPACITY: u64 = 1 << 62;

/// What a caller wants from a bucket.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Ask {
    pub cost: u64,
    /// Tokens that arrive within this time may be booked ahead.
    pub max_wait: Nanos,
    /// Fill in [`Grant::level`], which costs a division.
    pub report: bool,
    /// Decide, but take nothing.
    pub peek: bool,
    /// The work is done, so the tokens are taken even if that leaves a debt.
    pub is_owed: bool,
}

impl Ask {
    #[inline]
    pub(crate) fn new(cost: u64) -> Self {
        Self {
            cost,
            ..Self::default()
        }
    }

    pub(crate) fn owed(cost: u64) -> Self {
        Self {
            is_owed: true,
            ..Self::new(cost)
        }
    }
}

/// What one bucket has, for people to read.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Holdings {
    /// Its `reset` is the time until the bucket is full.
    pub level: Level,
    /// Tokens that are owed or booked beyond an empty bucket.
    pub debt: u64,
}

/// One moment, on the caller's clock and in a rate's ticks.
#[derive(Clone, Copy)]
struct Moment {
    time: Nanos,
    ticks: u64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Grant {
    pub charge: Charge,
    /// How long until the booked tokens have arrived.
    pub wait: Nanos,
    pub level: Option<Level>,
}

/// What a refund needs to know of a grant.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Charge {
    pub cost: u64,
    full_at: u64,
    /// The ticks per token that `full_at` is counted in; 0 if the whole cost is to go back.
    token: u64,
    /// The bucket in the key table; `None` for the common one.
    pub key: Option<NonZeroU64>,
}

impl Charge {
    /// A refund of plain tokens, with no grant to go by.
    pub(crate) fn of(cost: u64) -> Self {
        Self {
            cost,
            ..Self::default()
        }
    }
}

/// How full a bucket is.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Level {
    pub quota: Quota,
    pub remaining: u64,
    /// After a grant, the time until the bucket is full; after a refusal, until a retry passes.
    pub reset: Nanos,
}

impl Level {
    /// After a grant, the time until one more token remains.
    #[inline]
    pub(crate) fn until_next_token(&self) -> Nanos {
        if self.quota.calendar().is_some() {
            return self.reset.min(self.quota.period_nanos());
        }
        let further = self
            .quota
            .max_burst()
            .saturating_sub(self.remaining)
            .saturating_sub(1);
        let for_further = scale(
            further,
            self.quota.period_nanos(),
            self.quota.tokens().max(1),
        );
        self.reset
            .saturating_sub(for_further)
            .max(self.reset.min(1))
    }
}

/// Tokens that a key has used beyond the burst of the smaller plan that it has moved to. They refill
/// as they would have, and count again at its next move, so changing back and forth gains nothing.
#[derive(Clone, Copy, Debug)]
pub(super) struct Excess {
    /// Tokens a nanosecond.
    pace: f64,
    pub refilled_at: Nanos,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Shortfall {
    Short(Level),
    NeverFits(Quota),
}

// In this order, what a call reads is in one cache line.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub(crate) struct Rate {
    /// Ticks per nanosecond, as 64.64 fixed point.
    whole: u64,
    fraction: u64,
    /// Ticks per token.
    token: u64,
    /// One more than the ticks in a full bucket, or 0 where nothing passes.
    ceiling: u64,
    quota: Quota,
    dates: Dates,
}

impl Rate {
    pub(crate) fn new(quota: Quota, dates: Dates) -> Self {
        let period = quota.period_nanos();
        let burst = quota.max_burst().min(MAX_CAPACITY);
        let token = match quota.calendar() {
            Some(_) => 1,
            None => (period / quota.tokens().max(1))
                .min(MAX_CAPACITY / burst.max(1))
                .max(1),
        };
        let ticks_per_period = u128::from(token) * u128::from(quota.tokens());
        // Rounded up, so that one whole period always brings its whole allowance.
        let speed = (ticks_per_period << 64).div_ceil(u128::from(period));
        Self {
            whole: (speed >> 64) as u64,
            fraction: speed as u64,
            token,
            ceiling: if quota.is_closed() {
                0
            } else {
                burst * token + 1
            },
            quota,
            dates,
        }
    }

    pub(crate) fn with_quota(&self, quota: Quota) -> Self {
        Self::new(quota, self.dates)
    }

    pub(crate) fn holdings(&self, full_at: u64, now: Nanos) -> Holdings {
        let now = self.moment(now);
        let lacks = full_at.saturating_sub(now.ticks);
        let full_in = match self.quota.is_closed() {
            true => 0,
            false => self.span(lacks, now),
        };
        Holdings {
            level: self.level(lacks, full_in),
            debt: lacks.saturating_sub(self.capacity()).div_ceil(self.token),
        }
    }

    pub(crate) fn quota(&self) -> Quota {
        self.quota
    }

    #[inline(always)]
    pub(crate) fn take(&self, full_at: &mut u64, now: Nanos, ask: Ask) -> Result<Grant, Shortfall> {
        let now = self.moment(now);
        let (debt, owed, mut charge) = self.bill(*full_at, now.ticks, ask.cost);
        let mut wait = 0;
        if owed >= self.ceiling && !ask.is_owed {
            wait = self.wait_for((debt, owed), ask.cost, ask.max_wait, now)?;
            // With no bound on the wait, turns that waiters have left would pile up without end.
            if wait > 0 && ask.max_wait == Nanos::MAX {
                charge.token = 0;
            }
        }
        if !ask.peek {
            *full_at = charge.full_at;
        }
        let level = ask.report.then(|| self.level(owed, self.span(owed, now)));
        Ok(Grant {
            charge,
            wait,
            level,
        })
    }

    /// The ticks that the bucket lacks before `cost` is taken and after, and the charge.
    #[inline]
    fn bill(&self, full_at: u64, now: u64, cost: u64) -> (u64, u64, Charge) {
        let debt = full_at.saturating_sub(now);
        let owed = debt.saturating_add(cost.saturating_mul(self.token));
        let charge = Charge {
            cost,
            full_at: now.saturating_add(owed),
            token: self.token,
            key: None,
        };
        (debt, owed, charge)
    }

    #[cold]
    fn wait_for(
        &self,
        (debt, owed): (u64, u64),
        cost: u64,
        max_wait: Nanos,
        now: Moment,
    ) -> Result<Nanos, Shortfall> {
        if self.quota.is_closed() {
            let level = self.level(debt, self.quota.period_nanos());
            return Err(Shortfall::Short(level));
        }
        if cost.saturating_mul(self.token) > self.capacity() {
            return Err(Shortfall::NeverFits(self.quota));
        }
        if cost == 0 {
            return Ok(0);
        }
        match self.span(owed - self.capacity(), now) {
            wait if wait <= max_wait => Ok(wait),
            wait => Err(Shortfall::Short(self.level(debt, wait))),
        }
    }

    pub(crate) fn refund(&self, full_at: &mut u64, now: Nanos, charge: &Charge) {
        let mut back = charge.cost.saturating_mul(self.token);
        if charge.token == self.token {
            // What has refilled since the charge must not come back a second time.
            let outstanding = charge.full_at.saturating_sub(self.ticks(now));
            back = back.min(outstanding);
            // A waiter that leaves cannot free its turn: those behind it keep theirs, and a
            // newcomer would then be given the same instant as the last of them.
            if outstanding > self.capacity() {
                back = back.saturating_sub(full_at.saturating_sub(charge.full_at));
            }
        }
        *full_at = full_at.saturating_sub(back);
    }

    /// Restates a bucket under another rate, such that the change hands out nothing: the tokens
    /// used stay used, and so does the share of the bucket if that is more. A calendar quota
    /// keeps only the tokens, or a client that buys a larger plan would get nothing for a month.
    pub(crate) fn convert(&self, full_at: u64, now: Nanos, to: &Self) -> u64 {
        let debt = full_at.saturating_sub(self.ticks(now));
        let in_tokens = |ticks: u64| scale(ticks, to.token, self.token);
        let debt = match (self.capacity(), to.capacity()) {
            (_, 0) => in_tokens(debt),
            (0, new) => in_tokens(debt).min(new),
            (old, new) => {
                let used = debt.min(old);
                let share = to.quota.calendar().map_or(scale(used, new, old), |_| 0);
                let kept = in_tokens(used).max(share).min(new);
                kept.saturating_add(in_tokens(debt - used))
            }
        };
        to.ticks(now).saturating_add(debt)
    }

    /// Restates the bucket of a key whose plan changes. Only the tokens used are kept, so a larger
    /// plan gives the difference at once.
    pub(super) fn change_plan(
        &self,
        (full_at, excess): (u64, Option<Excess>),
        now: Nanos,
        to: &Self,
    ) -> (u64, Option<Excess>) {
        if self.quota.is_closed() || to.quota.is_closed() {
            return (self.convert(full_at, now, to), excess);
        }
        let restate = |ticks: u64| scale(ticks, to.token, self.token);
        let debt = full_at.saturating_sub(self.ticks(now));
        let within = debt.min(self.capacity());
        let excess = excess.filter(|excess| now < excess.refilled_at);
        let earlier = excess.map_or(0.0, |it| (it.refilled_at - now) as f64 * it.pace);
        let used = restate(within).saturating_add((earlier * to.token as f64).ceil() as u64);
        let kept = used.min(to.capacity());
        let own_pace = self.quota.tokens() as f64 / self.quota.period_nanos() as f64;
        let pace = excess.map_or(own_pace, |excess| excess.pace.min(own_pace));
        let refills_in = (used - kept) as f64 / to.token as f64 / pace;
        // The use of a calendar quota is in the key's record.
        let excess = (used > kept && self.quota.calendar().is_none()).then(|| Excess {
            pace,
            refilled_at: now.saturating_add(refills_in.ceil() as u64),
        });
        let debt = kept.saturating_add(restate(debt - within));
        (to.ticks(now).saturating_add(debt), excess)
    }

    #[inline]
    pub(crate) fn is_full(&self, full_at: u64, now: Nanos) -> bool {
        full_at <= self.ticks(now)
    }

    fn capacity(&self) -> u64 {
        self.ceiling.saturating_sub(1)
    }

    #[inline]
    fn moment(&self, time: Nanos) -> Moment {
        let ticks = self.ticks(time);
        Moment { time, ticks }
    }

    #[inline]
    fn ticks(&self, time: Nanos) -> u64 {
        if let Some(calendar) = self.quota.calendar() {
            return self.calendar_ticks(calendar, time);
        }
        let part = (u128::from(time) * u128::from(self.fraction)) >> 64;
        time.saturating_mul(self.whole).saturating_add(part as u64)
    }

    #[cold]
    fn calendar_ticks(&self, calendar: Calendar, time: Nanos) -> u64 {
        let number = calendar.number(self.dates.at(time));
        number.saturating_mul(self.quota.tokens())
    }

    /// It counts from the period that `now` was in, which the date may have left since.
    #[cold]
    fn calendar_span(&self, calendar: Calendar, ticks: u64, now: Moment) -> Nanos {
        let number = now
            .ticks
            .saturating_add(ticks)
            .div_ceil(self.quota.tokens());
        let wait = calendar
            .start(number)
            .saturating_sub(self.dates.at(now.time));
        if ticks == 0 { 0 } else { wait.max(1) }
    }

    /// The time in which `ticks` surely pass. The quota must not be closed.
    #[inline]
    fn span(&self, ticks: u64, now: Moment) -> Nanos {
        if let Some(calendar) = self.quota.calendar() {
            return self.calendar_span(calendar, ticks, now);
        }
        if (self.whole, self.fraction) == (1, 0) {
            return ticks;
        }
        let per_period = self.token.saturating_mul(self.quota.tokens());
        scale(ticks, self.quota.period_nanos(), per_period)
    }

    #[inline]
    fn level(&self, debt: u64, reset: Nanos) -> Level {
        Level {
            quota: self.quota,
            remaining: self.capacity().saturating_sub(debt) / self.token,
            reset,
        }
    }
}

/// `value × times / over`, rounded up and saturating.
#[inline]
fn scale(value: u64, times: u64, over: u64) -> u64 {
    if let Some(product) = value.checked_mul(times) {
        return product.div_ceil(over);
    }
    let scaled = (u128::from(value) * u128::from(times)).div_ceil(u128::from(over));
    u64::try_from(scaled).unwrap_or(u64::MAX)
}
