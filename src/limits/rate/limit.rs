//! Charges requests, operations or bytes to token buckets.

use std::sync::{Arc, OnceLock};

use http::StatusCode;

use super::{Booking, LaterCost, Receipt, SharedTokens};
use crate::algorithm::{
    Ask, Buckets, Charge, Flow, Grant, Headcount, Now, Queue, Quota, Shortfall, Slots,
};
use crate::limits::Answer;
use crate::limits::store::SharedStore;
use crate::middleware::options::{Counters, Refusal};
use crate::rejection::{QuotaHeaders, Reason, Unit};

/// A limit's buckets, and the options with which one layer, or one version of a policy, charges them.
#[derive(Clone)]
pub(crate) struct RateLimit {
    pub state: Arc<RateState>,
    pub queue: Queue,
    pub store: Option<Arc<dyn SharedStore>>,
    /// Picks the statuses that stay charged.
    pub charge_if: Option<Arc<dyn Fn(StatusCode) -> bool + Send + Sync>>,
    pub later_cost: Option<Arc<LaterCost>>,
}

pub(crate) struct RateState {
    pub counters: Arc<Counters>,
    pub buckets: Buckets,
    pub unit: Unit,
    /// Those who wait in order of arrival.
    pub(super) waiting: Headcount,
    /// The open bodies that are paced, each of which may wait at any time.
    pub(super) paced: Headcount,
    /// For those who wait in another order; see [`Booking`].
    pub(super) turnstile: OnceLock<Arc<Slots>>,
}

/// What one request wants of one bucket.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct TokenAsk {
    /// `None` where all share one bucket.
    pub key: Option<u64>,
    /// The bucket's quota, if that is not the limit's.
    pub plan: Option<Quota>,
    pub cost: u64,
    pub headers: QuotaHeaders,
    /// Set where waiters do not simply go in order of arrival.
    pub flow: Option<Flow>,
}

impl TokenAsk {
    /// For tokens that arrive within `max_wait` nanoseconds.
    #[inline]
    pub(super) fn within(&self, max_wait: u64) -> Ask {
        Ask {
            max_wait,
            report: self.headers != QuotaHeaders::None,
            ..Ask::new(self.cost)
        }
    }
}

impl RateLimit {
    pub(crate) fn new(state: Arc<RateState>) -> Self {
        Self {
            state,
            queue: Queue::default(),
            store: None,
            charge_if: None,
            later_cost: None,
        }
    }

    /// A shorter way for a known key that has the tokens and no option to heed. For any other it
    /// does nothing. It saves 14% of the benchmark's single layer, and 10% of its policy.
    #[inline(always)]
    pub(crate) fn take_usual(&self, ask: &TokenAsk, now: &mut Now) -> Option<Charge> {
        let has_options = self.store.is_some()
            || self.later_cost.is_some()
            || ask.plan.is_some()
            || ask.flow.is_some()
            || ask.headers != QuotaHeaders::None;
        if has_options {
            return None;
        }
        let now = self.state.counters.clock.at(now);
        let taken = self
            .state
            .buckets
            .take_known(ask.key, || now, Ask::new(ask.cost));
        Some(taken?.ok()?.charge)
    }

    /// With `only_looks`, it says whether it would refuse, and takes no tokens.
    pub(crate) fn ask(
        self: &Arc<Self>,
        ask: &TokenAsk,
        key_bytes: &[u8],
        only_looks: bool,
        now: &mut Now,
    ) -> Answer {
        match &self.store {
            Some(store) => SharedTokens::ask(self, store, ask, key_bytes),
            None => self.ask_locally(ask, only_looks, now),
        }
    }

    #[inline]
    pub(super) fn ask_locally(
        self: &Arc<Self>,
        ask: &TokenAsk,
        only_looks: bool,
        now: &mut Now,
    ) -> Answer {
        let is_behind = self.has_waiters_before(ask);
        let peek = only_looks || is_behind;
        match self.state.take(
            ask,
            Ask {
                peek,
                ..ask.within(0)
            },
            now,
        ) {
            Ok(_) if is_behind => Booking::or_refuse(self, ask, None, None),
            Ok(_) if peek => Answer::Pass,
            Ok(grant) => Answer::Tokens(Receipt::of(self, ask, grant, None)),
            Err(shortfall) => Booking::or_refuse(self, ask, Some(shortfall), None),
        }
    }

    /// Whether others wait at the turnstile, so that the bucket's tokens are theirs.
    #[inline]
    pub(super) fn has_waiters_before(&self, ask: &TokenAsk) -> bool {
        let RateState {
            counters,
            turnstile,
            ..
        } = &*self.state;
        ask.flow.is_some()
            && self.queue.len > 0
            && ask.cost > 0
            && !counters.watches()
            && turnstile.get().is_some_and(|it| it.is_busy(ask.key))
    }
}

impl RateState {
    pub(crate) fn new(quota: Quota, unit: Unit, counters: Arc<Counters>) -> Arc<Self> {
        Arc::new(Self {
            buckets: Buckets::new(quota, counters.clock.dates()),
            counters,
            unit,
            waiting: Headcount::default(),
            paced: Headcount::default(),
            turnstile: OnceLock::new(),
        })
    }

    pub(crate) fn set_quota(&self, quota: Quota) {
        self.buckets.set_quota(quota, self.counters.clock.now());
    }

    pub(super) fn quota_of(&self, ask: &TokenAsk) -> Quota {
        ask.plan.unwrap_or_else(|| self.buckets.quota())
    }

    #[inline]
    pub(super) fn take(&self, of: &TokenAsk, ask: Ask, now: &mut Now) -> Result<Grant, Shortfall> {
        let (key, now) = (of.key, self.counters.clock.at(now));
        let taken = self.buckets.take(key, of.plan, now, ask);
        if key.is_some() && !ask.peek && taken.as_ref().is_ok_and(|it| it.charge.key.is_none()) {
            self.counters.count_beyond_max_keys();
        }
        taken
    }

    fn finds_no_room(&self, ask: &TokenAsk) -> bool {
        match ask.key {
            _ if !self.buckets.is_at_cap() => false,
            Some(key) => !self.buckets.has_room_for(key, self.counters.clock.now()),
            // A policy sums up what further keys owe.
            None => self.buckets.keys() > 0,
        }
    }

    pub(super) fn refusal(&self, shortfall: Shortfall, ask: &TokenAsk) -> Refusal {
        let (counters, unit, cost) = (&self.counters, self.unit.plural(), ask.cost);
        match shortfall {
            Shortfall::Short(level) if self.finds_no_room(ask) => {
                counters.count_beyond_max_keys();
                let detail = "has a full table of keys, and the allowance that new keys share meanwhile is spent";
                Refusal::new(counters, Reason::RateLimited, detail).level(level, self.unit)
            }
            Shortfall::Short(level) => {
                let (tokens, period) = (level.quota.tokens(), level.quota.period_name());
                let unit = match tokens {
                    1 => unit.trim_end_matches('s'),
                    _ => unit,
                };
                let detail = format_args!("allows {tokens} {unit} per {period}");
                Refusal::new(counters, Reason::RateLimited, detail).level(level, self.unit)
            }
            Shortfall::NeverFits(quota) => {
                let burst = quota.max_burst();
                let detail = format_args!(
                    "allows at most {burst} {unit} at once and this costs {cost}; split the request"
                );
                Refusal::new(counters, Reason::CostExceedsBurst, detail)
            }
        }
    }
}
