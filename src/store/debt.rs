//! The arithmetic of a stored bucket.
//!
//! A debt is what a bucket lacks of being full, in parts. A token is as many parts as the period
//! has nanoseconds, so each nanosecond repays as many parts as the quota has tokens, and nothing
//! is ever rounded. Under a calendar quota a token is one part, and repaying goes by the date: the
//! time since 1970 on Redis's clock.

use std::time::Instant;

use crate::algorithm::{Ask, Holdings, KeyStatus, Level, Nanos, Quota, Shortfall, nanos};

pub(super) type Parts = u128;

/// A bucket's debt as Redis reported it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reading {
    pub debt: Parts,
    /// Microseconds on Redis's clock.
    pub stamp: u64,
    pub received: Instant,
}

impl Reading {
    /// The debt by now, if no one has touched the bucket.
    pub(super) fn debt_at(&self, quota: Quota, now: Instant) -> Parts {
        let repaid = match quota.calendar() {
            None => repaid_in(quota, nanos(now.saturating_duration_since(self.received))),
            Some(calendar) => {
                let periods = calendar.number(self.date_at(now)) - calendar.number(self.date());
                Parts::from(periods) * Parts::from(quota.tokens())
            }
        };
        self.debt.saturating_sub(repaid)
    }

    pub(super) fn date(&self) -> Nanos {
        self.stamp.saturating_mul(1_000)
    }

    pub(super) fn date_at(&self, now: Instant) -> Nanos {
        let elapsed = nanos(now.saturating_duration_since(self.received));
        self.date().saturating_add(elapsed)
    }
}

/// Tokens that were taken, and how they left the bucket, which is what a refund needs to know.
#[derive(Clone, Copy, Debug)]
pub(super) struct Taken {
    pub tokens: u64,
    pub reading: Reading,
    /// They go back even if others have booked behind them. Where nothing bounds the wait, as for
    /// a paced body, the turns that waiters have left would otherwise pile up without end.
    pub frees_turn: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Verdict {
    Granted {
        taken: Taken,
        wait: Nanos,
        level: Level,
    },
    Refused(Shortfall, KeyStatus),
}

impl Verdict {
    pub(super) fn granted(quota: Quota, taken: Taken, debt: Parts, date: Nanos) -> Self {
        Self::Granted {
            taken,
            wait: time_to_repay(quota, debt.saturating_sub(capacity(quota)), date),
            level: level(quota, debt, date),
        }
    }

    pub(super) fn refused(quota: Quota, debt: Parts, cost: u64, date: Nanos) -> Self {
        Self::refused_for(quota, debt, time_to_afford(quota, debt, cost, date))
    }

    pub(super) fn refused_for(quota: Quota, debt: Parts, reset: Nanos) -> Self {
        let level = level(quota, debt, 0);
        let shortfall = Shortfall::Short(Level { reset, ..level });
        Self::Refused(shortfall, KeyStatus::default())
    }

    pub(super) fn with(self, status: KeyStatus) -> Self {
        match self {
            Self::Refused(shortfall, _) => Self::Refused(shortfall, status),
            granted => granted,
        }
    }
}

/// The refusal that holds whatever is in the bucket, if there is one.
pub(super) fn hopeless(quota: Quota, cost: u64) -> Option<Shortfall> {
    if quota.is_closed() {
        return Some(Shortfall::Short(Level {
            quota,
            remaining: 0,
            reset: quota.period_nanos(),
        }));
    }
    (cost > quota.max_burst()).then_some(Shortfall::NeverFits(quota))
}

pub(super) fn parts(quota: Quota, tokens: u64) -> Parts {
    let each = quota.calendar().map_or(quota.period_nanos(), |_| 1);
    Parts::from(tokens) * Parts::from(each)
}

/// The most debt that `ask` may find and still be granted. Its cost must fit the burst.
pub(super) fn tolerated(quota: Quota, ask: Ask) -> Parts {
    if ask.cost == 0 {
        return Parts::MAX;
    }
    let ceiling = capacity(quota).saturating_add(repaid_in(quota, ask.max_wait));
    ceiling - parts(quota, ask.cost)
}

pub(super) fn level(quota: Quota, debt: Parts, date: Nanos) -> Level {
    Level {
        quota,
        remaining: (capacity(quota).saturating_sub(debt) / parts(quota, 1)) as u64,
        reset: time_to_repay(quota, debt, date),
    }
}

pub(super) fn holdings(quota: Quota, debt: Parts, date: Nanos) -> Holdings {
    let mut level = level(quota, debt, date);
    if quota.is_closed() {
        level.remaining = 0;
    }
    let beyond = debt
        .saturating_sub(capacity(quota))
        .div_ceil(parts(quota, 1));
    let debt = beyond.try_into().unwrap_or(u64::MAX);
    Holdings { level, debt }
}

pub(super) fn time_to_afford(quota: Quota, debt: Parts, cost: u64, date: Nanos) -> Nanos {
    time_to_repay(
        quota,
        debt.saturating_sub(tolerated(quota, Ask::new(cost))),
        date,
    )
}

pub(super) fn time_to_repay(quota: Quota, debt: Parts, date: Nanos) -> Nanos {
    let steps = u64::try_from(debt.div_ceil(quota.tokens().max(1).into())).unwrap_or(u64::MAX);
    quota.calendar().map_or(steps, |calendar| {
        let repaid = calendar.start(calendar.number(date).saturating_add(steps));
        repaid.saturating_sub(date)
    })
}

/// What is repaid in any span of this length. For a calendar quota that is nothing, so none of its
/// tokens are booked ahead.
pub(super) fn repaid_in(quota: Quota, time: Nanos) -> Parts {
    let pace = quota.calendar().map_or(quota.tokens(), |_| 0);
    Parts::from(time) * Parts::from(pace)
}

pub(super) fn capacity(quota: Quota) -> Parts {
    parts(quota, quota.max_burst())
}
