//! Takes from this instance's own buckets, and keeps their keys' records in step with them.

use std::num::NonZeroU64;

use super::{RateLimit, RateState, TokenAsk};
use crate::algorithm::{Ask, Charge, Grant, KeyStatus, Level, Nanos, Now, Records, Shortfall};

/// Why a bucket gives no tokens.
pub(super) type Short = (Shortfall, KeyStatus);

/// What the key's record has of a charge.
#[derive(Clone, Copy, Default)]
pub(super) struct Noted {
    /// The number of the period in whose use it counts, or 0.
    period: u32,
    pub is_pending: bool,
}

impl Noted {
    /// For provisional tokens from a store, which keeps the record.
    pub(super) fn pending(is_pending: bool) -> Self {
        let period = 0;
        Self { period, is_pending }
    }
}

impl RateLimit {
    #[inline]
    pub(super) fn take(
        &self,
        of: &TokenAsk,
        ask: Ask,
        now: &mut Now,
    ) -> Result<(Grant, Noted), Short> {
        let now = self.state.counters.clock.at(now);
        if self.keeps_records(of) {
            return self.take_on_record(of, ask, now);
        }
        match self.state.take(of, ask, now) {
            Ok(grant) => Ok((grant, Noted::default())),
            Err(shortfall) => Err((shortfall, KeyStatus::default())),
        }
    }

    /// One lock covers the bucket and the record, or a refusal could miss the pending tokens that
    /// explain it, and ban an innocent key.
    fn take_on_record(&self, of: &TokenAsk, ask: Ask, now: Nanos) -> Result<(Grant, Noted), Short> {
        let (state, quota) = (&*self.state, self.state.quota_of(of));
        let mut records = state.records.lock();
        let mut status = records.status(of.key, now);
        if self.bans.is_none() || ask.is_owed {
            status.banned_for = 0;
        }
        if status.banned_for > 0 {
            let shortfall = state.peek(of, ask.cost, now).map(Shortfall::Short);
            return Err((shortfall.unwrap_or_else(|it| it), status));
        }
        let date = state.dates.at(now);
        if let Some(calendar) = quota.calendar() {
            state.deduct_use(of, records.tally(of.key, calendar, date).current, now);
        }
        let grant = state.take(of, ask, now).map_err(|it| (it, status))?;
        let mut noted = Noted::pending(self.charge_if.is_some() && !ask.is_owed);
        if ask.peek || !(noted.is_pending || quota.calendar().is_some()) {
            return Ok((grant, Noted::default()));
        }
        let key = grant.charge.key.map(NonZeroU64::get);
        state.open_record(&mut records, key, now);
        if noted.is_pending {
            records.add_pending(key, ask.cost);
        }
        let calendar = quota.calendar();
        if let Some(tally) = calendar.and_then(|it| records.count_use(key, ask.cost, it, date)) {
            noted.period = tally.number;
            // What keys beyond the cap use together is not this key's use.
            let is_own = key.is_some() == of.key.is_some();
            if let Some(alerts) = self.alerts.as_ref().filter(|_| is_own) {
                let before = tally.alerted;
                tally.alerted = alerts.reached(tally.current, quota).max(before);
                let tally = *tally;
                drop(records);
                alerts.fire(before, tally, quota);
            }
        }
        Ok((grant, noted))
    }
}

impl RateState {
    #[inline]
    fn take(&self, of: &TokenAsk, ask: Ask, now: Nanos) -> Result<Grant, Shortfall> {
        let taken = self.buckets.take(of.key, of.plan, now, ask);
        if of.key.is_some() && !ask.peek && taken.as_ref().is_ok_and(|it| it.charge.key.is_none()) {
            self.counters.count_beyond_max_keys();
        }
        taken
    }

    pub(super) fn status(&self, key: Option<u64>) -> KeyStatus {
        self.records.lock().status(key, self.counters.clock.now())
    }

    /// The bucket's level, with no wait in it, if it has these tokens.
    fn peek(&self, of: &TokenAsk, cost: u64, now: Nanos) -> Result<Level, Shortfall> {
        let ask = Ask {
            peek: true,
            report: true,
            ..Ask::new(cost)
        };
        let level = self.take(of, ask, now)?.level.expect("it was asked for");
        Ok(Level { reset: 0, ..level })
    }

    /// A bucket forgets what was used beyond a quota that was smaller for a while. The record does not.
    fn deduct_use(&self, of: &TokenAsk, used: u64, now: Nanos) {
        if used > 0
            && let Ok(level) = self.peek(of, 0, now)
            && let left = level.quota.max_burst().saturating_sub(used)
            && level.remaining > left
        {
            self.take(of, Ask::owed(level.remaining - left), now).ok();
        }
    }

    /// A record lasts through the period after its bucket's, so there may be twice as many.
    pub(super) fn open_record(&self, records: &mut Records, key: Option<u64>, now: Nanos) {
        let most = self.buckets.max_keys().saturating_mul(2).saturating_add(1);
        records.open(key, most, now, self.dates.at(now));
    }

    /// Ends a charge that goes back, or that was pending.
    pub(super) fn close(&self, charge: &Charge, noted: Noted, is_kept: bool) {
        let (key, now) = (charge.key.map(NonZeroU64::get), self.counters.clock.now());
        let mut records = (noted.is_pending || noted.period > 0).then(|| self.records.lock());
        if !is_kept {
            self.buckets.refund(now, charge);
        }
        if let Some(records) = &mut records {
            if !is_kept && noted.period > 0 {
                records.refund_use(key, charge.cost, noted.period);
            }
            if noted.is_pending {
                records.settle(key, charge.cost, now);
            }
        }
    }
}
