//! Charges requests, operations or bytes to token buckets.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use http::StatusCode;

use super::{Alerts, BanTimes, Booking, LaterCost, Receipt, SharedTokens};
use crate::algorithm::{
    Ask, Buckets, Charge, Dates, Flow, Headcount, Lock, Now, Queue, Quota, Records, Sample, Slots,
};
use crate::limits::Answer;
use crate::limits::store::{OnFailure, SharedStore};
use crate::middleware::options::Counters;
use crate::rejection::{QuotaHeaders, Unit};

/// A limit's buckets, and the options with which one layer, or one version of a policy, charges them.
#[derive(Clone)]
pub(crate) struct RateLimit {
    pub state: Arc<RateState>,
    pub queue: Queue,
    pub store: Option<Arc<dyn SharedStore>>,
    /// `None` is that of the store.
    pub on_failure: Option<OnFailure>,
    /// A key's quota need not be the limit's.
    pub has_plans: bool,
    pub bans: Option<BanTimes>,
    /// Only in the copy that is made for one request; see [`alerting`](Self::alerting).
    pub alerts: Option<Arc<Alerts>>,
    /// Picks the statuses that stay charged.
    pub charge_if: Option<Arc<dyn Fn(StatusCode) -> bool + Send + Sync>>,
    pub later_cost: Option<Arc<LaterCost>>,
}

pub(crate) struct RateState {
    pub counters: Arc<Counters>,
    pub buckets: Buckets,
    pub unit: Unit,
    /// Whether the limit's own quota is a calendar quota, without the buckets' lock.
    is_calendar: AtomicBool,
    /// The same that the buckets go by.
    pub(super) dates: Dates,
    /// Taken before any lock of the buckets.
    pub(super) records: Lock<Records>,
    pub(super) sample: OnceLock<Box<Sample>>,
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
            on_failure: None,
            has_plans: false,
            bans: None,
            alerts: None,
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
            || self.keeps_records(ask)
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
            Some(store) if !self.is_banned_meanwhile(ask) => {
                SharedTokens::ask(self, store, ask, key_bytes)
            }
            _ => self.ask_locally(ask, only_looks, now),
        }
    }

    #[inline(always)]
    pub(super) fn keeps_records(&self, ask: &TokenAsk) -> bool {
        let is_calendar = match ask.plan {
            Some(plan) => plan.calendar().is_some(),
            None => self.state.is_calendar.load(Relaxed),
        };
        is_calendar || self.bans.is_some() || self.charge_if.is_some()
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
        match self.take(
            ask,
            Ask {
                peek,
                ..ask.within(0)
            },
            now,
        ) {
            Ok(_) if is_behind => Booking::or_refuse(self, ask, None, None),
            Ok(_) if peek => Answer::Pass,
            Ok((grant, noted)) => Answer::Tokens(Receipt::of(self, ask, grant, noted, None)),
            Err(short) => Booking::or_refuse(self, ask, Some(short), None),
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
        let dates = counters.clock.dates();
        Arc::new(Self {
            buckets: Buckets::new(quota, dates),
            dates,
            counters,
            unit,
            is_calendar: AtomicBool::new(quota.calendar().is_some()),
            records: Lock::default(),
            sample: OnceLock::new(),
            waiting: Headcount::default(),
            paced: Headcount::default(),
            turnstile: OnceLock::new(),
        })
    }

    pub(crate) fn set_quota(&self, quota: Quota) {
        self.is_calendar.store(quota.calendar().is_some(), Relaxed);
        self.sample.get().inspect(|sample| sample.set_quota(quota));
        self.buckets.set_quota(quota, self.counters.clock.now());
    }

    pub(super) fn quota_of(&self, ask: &TokenAsk) -> Quota {
        ask.plan.unwrap_or_else(|| self.buckets.quota())
    }
}
