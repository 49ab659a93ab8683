//! Charges requests, operations or bytes to token buckets.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::shared::{OnFailure, SharedAnswer, SharedBucket, SharedReply, SharedStore};
use crate::layer::gate::{Answer, Step};
use crate::layer::limit::{Key, Ledger, Refusal};
use crate::limiter::{
    Ask, Buckets, Charge, Level, Lock, MAX_WAITERS, Nanos, Quota, Shortfall, deadline_after,
};
use crate::rejection::{QuotaHeaders, QuotaReport, Reason, Unit};

const STORE_RETRY: Duration = Duration::from_secs(1);

// Aligned so that the `Arc`'s count, which each request writes, is on a cache line of its own.
#[derive(Debug)]
#[repr(align(64))]
pub(crate) struct Meter {
    pub buckets: Buckets,
    pub ledger: Arc<Ledger>,
    unit: Unit,
    waiting: Lock<HashMap<Option<u64>, usize>>,
}

/// A place in one key's queue, until this is dropped.
struct Place(Arc<Meter>, Option<u64>);

impl Place {
    fn take(meter: &Arc<Meter>, key: Option<u64>, max: usize) -> Option<Self> {
        let mut waiting = meter.waiting.lock();
        (waiting.get(&key).copied().unwrap_or(0) < max).then(|| {
            *waiting.entry(key).or_default() += 1;
            Self(meter.clone(), key)
        })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut waiting = self.0.waiting.lock();
        if let Some(count @ 2..) = waiting.remove(&self.1) {
            waiting.insert(self.1, count - 1);
        }
    }
}

/// How a limit charges, which may differ from one version of a policy to the next.
#[derive(Clone, Debug, Default)]
pub(crate) struct Terms {
    pub max_wait: Nanos,
    pub queue: usize,
    /// Quota headers want the level.
    pub report: bool,
    pub store: Option<Arc<dyn SharedStore>>,
}

/// The bucket to charge.
#[derive(Clone, Debug, Default)]
pub(crate) struct Account {
    pub key: Key,
    /// Its quota, if that is not the meter's.
    pub plan: Option<Quota>,
}

/// Tokens taken for a request. They go back if this is dropped before [`keep`](Self::keep).
#[derive(Default)]
pub(crate) struct Paid {
    receipt: Option<(Arc<Meter>, Receipt)>,
    level: Option<Level>,
    kept: bool,
}

enum Receipt {
    Local(Option<u64>, Charge),
    Shared(u64, Box<dyn FnOnce() + Send>),
}

impl Meter {
    pub(crate) fn new(quota: Quota, unit: Unit, ledger: Arc<Ledger>) -> Arc<Self> {
        let buckets = Buckets::new(quota);
        Arc::new(Self {
            buckets,
            ledger,
            unit,
            waiting: Lock::default(),
        })
    }

    pub(crate) fn set_quota(&self, quota: Quota) {
        self.buckets.set_quota(quota, self.ledger.clock.now());
    }

    pub(crate) fn quota_of(&self, account: &Account) -> Quota {
        account.plan.unwrap_or_else(|| self.buckets.quota())
    }

    #[inline]
    pub(crate) fn charge(
        self: &Arc<Self>,
        account: &Account,
        cost: u64,
        terms: &Terms,
    ) -> Step<Paid> {
        let ask = Ask {
            max_wait: terms.max_wait,
            report: terms.report,
            ..Ask::new(cost)
        };
        match &terms.store {
            None => self.charge_local(account, ask, terms.queue),
            Some(store) => self.charge_shared(&**store, account, ask, terms.queue),
        }
    }

    /// The refusal that a charge would meet now, if any. It takes nothing.
    #[cfg(feature = "policy")]
    pub(crate) fn foresee(&self, account: &Account, cost: u64, terms: &Terms) -> Step<Paid> {
        let ask = Ask {
            max_wait: terms.max_wait,
            peek: true,
            ..Ask::new(cost)
        };
        match self.take(account, ask) {
            Ok(_) => Step::Go(Paid::default()),
            Err(shortfall) => self.short(shortfall, cost),
        }
    }

    /// Takes the tokens if they are there, and otherwise does nothing.
    pub(crate) fn charge_quietly(&self, account: &Account, cost: u64) {
        self.take(account, Ask::new(cost)).ok();
        self.ledger.count_bytes(cost);
    }

    #[inline]
    fn take(&self, account: &Account, ask: Ask) -> Result<crate::limiter::Grant, Shortfall> {
        let now = self.ledger.clock.now();
        match account.key.digest {
            Some(key) => self.buckets.take_keyed(key, account.plan, now, ask),
            None => self.buckets.take_common(now, ask),
        }
    }

    #[inline]
    fn charge_local(self: &Arc<Self>, account: &Account, ask: Ask, queue: usize) -> Step<Paid> {
        match self.take(account, ask) {
            Ok(grant) => {
                let receipt = Receipt::Local(account.key.digest, grant.charge);
                self.granted(receipt, grant.level, grant.wait, account, queue)
            }
            Err(shortfall) => self.short(shortfall, ask.cost),
        }
    }

    #[inline(never)]
    fn charge_shared(
        self: &Arc<Self>,
        store: &dyn SharedStore,
        account: &Account,
        ask: Ask,
        queue: usize,
    ) -> Step<Paid> {
        let name = self.ledger.label().name.clone();
        let bucket = SharedBucket {
            limit: &name,
            unit: self.unit,
            key: &account.key.portable,
            quota: self.quota_of(account),
        };
        match store.take(bucket, ask) {
            SharedReply::Now(answer) => self.answered(answer, account, ask, queue),
            SharedReply::Later(answer) => {
                let (meter, account) = (self.clone(), account.clone());
                Step::wait(async move {
                    let step = meter.answered(answer.await, &account, ask, queue);
                    step.finish().await
                })
            }
        }
    }

    fn answered(
        self: &Arc<Self>,
        answer: SharedAnswer,
        account: &Account,
        ask: Ask,
        queue: usize,
    ) -> Step<Paid> {
        match answer {
            SharedAnswer::Granted(grant) => {
                let receipt = Receipt::Shared(ask.cost, grant.refund);
                self.granted(
                    receipt,
                    ask.report.then_some(grant.level),
                    grant.wait,
                    account,
                    queue,
                )
            }
            SharedAnswer::Refused(shortfall) => self.short(shortfall, ask.cost),
            SharedAnswer::Away(OnFailure::Local) => self.charge_local(account, ask, queue),
            SharedAnswer::Away(OnFailure::Admit) => Step::Go(Paid::default()),
            SharedAnswer::Away(OnFailure::Reject) => {
                let refusal = Refusal::new(Reason::StoreUnavailable, &"cannot reach its store");
                Step::refuse_or_default(self.ledger.refuse(refusal.retry_after(STORE_RETRY)))
            }
        }
    }

    #[inline]
    fn granted(
        self: &Arc<Self>,
        receipt: Receipt,
        level: Option<Level>,
        wait: Nanos,
        account: &Account,
        queue: usize,
    ) -> Step<Paid> {
        let paid = Paid {
            receipt: Some((self.clone(), receipt)),
            level,
            kept: false,
        };
        if wait == 0 {
            Step::Go(paid)
        } else {
            self.delay(paid, Duration::from_nanos(wait), account.key.digest, queue)
        }
    }

    #[cold]
    fn delay(
        self: &Arc<Self>,
        paid: Paid,
        wait: Duration,
        key: Option<u64>,
        queue: usize,
    ) -> Step<Paid> {
        if self.ledger.watches() {
            return Step::Go(paid);
        }
        let in_all = |place| Some((place, self.ledger.try_queue(queue.max(MAX_WAITERS))?));
        let Some((place, queued)) = Place::take(self, key, queue).and_then(in_all) else {
            let detail = format_args!("has no room for more than {queue} waiting requests");
            let refusal = Refusal::new(Reason::QueueFull, &detail).retry_after(wait);
            return Step::refuse_or_default(self.ledger.refuse(refusal));
        };
        let due = deadline_after(wait);
        Step::wait(async move {
            queued.until(tokio::time::sleep_until(due)).await?;
            drop(place);
            Ok(paid)
        })
    }

    #[inline(never)]
    fn short(&self, shortfall: Shortfall, cost: u64) -> Step<Paid> {
        let unit = self.unit.plural();
        Step::refuse_or_default(match shortfall {
            Shortfall::Short(level) => {
                let (tokens, period) = (level.quota.tokens(), level.quota.period_name());
                let unit = if tokens == 1 {
                    unit.trim_end_matches('s')
                } else {
                    unit
                };
                let detail = format_args!("allows {tokens} {unit} per {period}");
                let refusal = Refusal::new(Reason::RateLimited, &detail);
                self.ledger.refuse(refusal.level(level, self.unit))
            }
            Shortfall::NeverFits(quota) => {
                let burst = quota.max_burst();
                let detail = format_args!(
                    "allows at most {burst} {unit} at once and this costs {cost}; split the request"
                );
                let refusal = Refusal::new(Reason::CostExceedsBurst, &detail);
                self.ledger.refuse(refusal)
            }
        })
    }
}

impl Paid {
    /// The request goes ahead, so dropping it no longer refunds.
    #[inline]
    pub(crate) fn keep(&mut self) {
        self.kept = true;
        if let Some((meter, receipt)) = &self.receipt
            && meter.unit == Unit::Bytes
        {
            let (Receipt::Local(_, Charge { cost, .. }) | Receipt::Shared(cost, _)) = receipt;
            meter.ledger.count_bytes(*cost);
        }
    }

    /// Settles with the response: a request that a later limit refused costs nothing, and its
    /// headers describe that limit, not this one.
    #[inline]
    pub(crate) fn settle(&mut self, headers: QuotaHeaders, answer: &mut impl Answer) {
        if let Some(rejection) = answer.rejection() {
            self.refund();
            if let Some(report) = rejection.quota_report()
                && !headers.are_in(answer)
            {
                headers.write(&report, answer);
            }
        } else if let (Some(level), Some((meter, _))) = (self.level, &self.receipt)
            && !meter.ledger.watches()
        {
            let (limit, unit) = (&*meter.ledger.label().name, meter.unit);
            headers.write(&QuotaReport { limit, level, unit }, answer);
        }
    }

    pub(crate) fn refund(&mut self) {
        match self.receipt.take() {
            Some((meter, Receipt::Local(key, charge))) => {
                meter.buckets.refund(key, meter.ledger.clock.now(), &charge);
            }
            Some((_, Receipt::Shared(_, refund))) => refund(),
            None => {}
        }
    }
}

impl Drop for Paid {
    #[inline]
    fn drop(&mut self) {
        if !self.kept {
            self.refund();
        }
    }
}
