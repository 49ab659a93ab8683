//! What a bucket says to a request that it refuses, and the ban that may follow.

use std::time::Duration;

use super::local::Short;
use super::{RateLimit, RateState, TokenAsk};
use crate::algorithm::{Ban, KeyStatus, Level, Nanos, Shortfall, nanos};
use crate::limits::store::BucketId;
use crate::middleware::options::Refusal;
use crate::rejection::Reason;

/// Nobody knows when requests that are under way will end, or how.
const PENDING_RETRY: Nanos = 1_000_000_000;

/// How long a key that goes over stays refused.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct BanTimes {
    pub first: Duration,
    /// Set if each ban in a row is twice as long. A key that is free for this long starts anew.
    pub longest: Option<Duration>,
}

impl BanTimes {
    fn after(self, bans: u32) -> Ban {
        let first = nanos(self.first);
        let longest = self.longest.map(|longest| nanos(longest).max(first));
        let doubled = first.saturating_mul(2_u64.saturating_pow(bans));
        Ban {
            time: longest.map_or(first, |longest| doubled.min(longest)),
            number: bans.saturating_add(1),
            remembered_for: longest.unwrap_or(0),
        }
    }
}

impl RateLimit {
    /// The limit's last word on a request. `id` is set where a store keeps the bucket.
    pub(super) fn refuse(
        &self,
        (shortfall, status): Short,
        ask: &TokenAsk,
        id: Option<&BucketId>,
    ) -> Refusal {
        let (state, counters) = (&*self.state, &self.state.counters);
        let (unit, cost) = (state.unit.plural(), ask.cost);
        let mut level = match shortfall {
            Shortfall::Short(level) => level,
            Shortfall::NeverFits(quota) => {
                let burst = quota.max_burst();
                let detail = format_args!(
                    "allows at most {burst} {unit} at once and this costs {cost}; split the request"
                );
                return Refusal::new(counters, Reason::CostExceedsBurst, detail);
            }
        };
        if status.banned_for == 0 && state.finds_no_room(ask) {
            counters.count_beyond_max_keys();
            let detail = "has a full table of keys, and the allowance that new keys share meanwhile is spent";
            return Refusal::new(counters, Reason::RateLimited, detail).level(level, state.unit);
        }
        let mut remark = "";
        if status.banned_for == 0
            && status.pending > 0
            && level.remaining.saturating_add(status.pending) >= cost
        {
            level.reset = level.reset.min(PENDING_RETRY);
            remark = ", and requests that may yet be free have taken them";
        } else if !level.quota.is_closed()
            && let Some(banned_for) = self.ban(ask, status, id)
        {
            // A client that came back to an empty bucket would be banned again.
            let reset = level.reset.max(banned_for);
            (level.remaining, level.reset) = (0, reset);
            remark = ", and has banned this key for going over";
        }
        let Level { quota, .. } = level;
        let (tokens, period) = (quota.tokens(), quota.period_name());
        let unit = match tokens {
            1 => unit.trim_end_matches('s'),
            _ => unit,
        };
        let detail = format_args!("allows {tokens} {unit} per {period}{remark}");
        Refusal::new(counters, Reason::RateLimited, detail).level(level, state.unit)
    }

    /// Bans a key that has gone over, unless it is banned, and says for how long it then is.
    pub(super) fn ban(
        &self,
        ask: &TokenAsk,
        status: KeyStatus,
        id: Option<&BucketId>,
    ) -> Option<Nanos> {
        let mut ban = self
            .bans
            .filter(|it| !it.first.is_zero())?
            .after(status.bans);
        if status.banned_for > 0 {
            (ban.time, ban.number) = (status.banned_for, status.bans);
        } else if let Some((store, id)) = self.store.as_ref().zip(id) {
            store.ban(id, ban);
        }
        // With a store, this is the copy that an outage falls back on.
        let (state, now) = (&self.state, self.state.counters.clock.now());
        let mut records = state.records.lock();
        if records.status(ask.key, now).banned_for == 0 {
            state.open_record(&mut records, ask.key, now);
            records.ban(ask.key, ban, now);
        }
        Some(ban.time)
    }

    /// Has the store told, once it is back, of a ban that this instance has begun by itself.
    pub(super) fn pass_on_ban(&self, ask: &TokenAsk, id: &BucketId) {
        if let Some((times, store)) = self.bans.zip(self.store.as_ref()) {
            let now = self.state.counters.clock.now();
            let status = self.state.records.lock().status(ask.key, now);
            if status.banned_for > 0 {
                store.ban(id, times.after(status.bans.saturating_sub(1)));
            }
        }
    }

    /// Whether the store is away, and the key was banned when this instance last heard.
    pub(super) fn is_banned_meanwhile(&self, ask: &TokenAsk) -> bool {
        let now = || self.state.counters.clock.now();
        self.bans.is_some()
            && self.store.as_ref().is_some_and(|it| it.outage().is_some())
            && self.state.records.lock().status(ask.key, now()).banned_for > 0
    }
}

impl RateState {
    pub(super) fn finds_no_room(&self, ask: &TokenAsk) -> bool {
        match ask.key {
            _ if !self.buckets.is_at_cap() => false,
            Some(key) => !self.buckets.has_room_for(key, self.counters.clock.now()),
            // A policy sums up what further keys owe.
            None => self.buckets.keys() > 0,
        }
    }
}
