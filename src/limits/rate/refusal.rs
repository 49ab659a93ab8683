//! What a bucket says to a request that it refuses.

use super::local::Short;
use super::{RateLimit, RateState, TokenAsk};
use crate::algorithm::{Level, Nanos, Shortfall};
use crate::limits::store::BucketId;
use crate::middleware::options::Refusal;
use crate::rejection::Reason;

/// Nobody knows when requests that are under way will end, or how.
const PENDING_RETRY: Nanos = 1_000_000_000;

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
