//! The tokens that a request has taken, and how they go back.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, PoisonError, RwLock, Weak};

use super::Meter;
use crate::layer::gate::Answer;
use crate::limiter::Charge;
use crate::rejection::{QuotaHeaders, QuotaText};

/// Every living meter. A receipt names its meter by number and looks it up only for a refund, so
/// that an admitted request does not write to a reference count which all cores share.
static METERS: RwLock<BTreeMap<NonZeroU64, Weak<Meter>>> = RwLock::new(BTreeMap::new());

/// A meter's line in the list, until this is dropped.
#[derive(Debug)]
pub(super) struct Listing(pub NonZeroU64);

impl Listing {
    pub(super) fn new(meter: &Weak<Meter>) -> Self {
        static LISTED: AtomicU64 = AtomicU64::new(0);
        let number = NonZeroU64::MIN.saturating_add(LISTED.fetch_add(1, Relaxed));
        let mut meters = METERS.write().unwrap_or_else(PoisonError::into_inner);
        meters.insert(number, meter.clone());
        Self(number)
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        let mut meters = METERS.write().unwrap_or_else(PoisonError::into_inner);
        meters.remove(&self.0);
    }
}

fn meter(number: NonZeroU64) -> Option<Arc<Meter>> {
    let meters = METERS.read().unwrap_or_else(PoisonError::into_inner);
    meters.get(&number)?.upgrade()
}

/// Boxed once more in a receipt, to keep that small for all who have no store.
pub(super) type StoreRefund = Box<dyn FnOnce() + Send>;

/// Tokens taken for a request. They go back if this is dropped before [`keep`](Self::keep).
#[derive(Default)]
pub(crate) struct Paid {
    /// `None` if there is nothing to give back.
    pub(super) meter: Option<NonZeroU64>,
    pub(super) charge: Charge,
    /// Set if the tokens came from a shared store.
    pub(super) store_refund: Option<Box<StoreRefund>>,
    pub(super) headers: QuotaHeaders,
    pub(super) quota_text: Option<QuotaText>,
    pub(super) is_bytes: bool,
    pub(super) kept: bool,
}

impl Paid {
    /// The request goes ahead, so dropping it no longer refunds.
    #[inline]
    pub(crate) fn keep(&mut self) {
        self.kept = true;
        if self.is_bytes {
            count_bytes(self.meter, self.charge.cost);
        }
    }

    /// Settles with the response: a request that a later limit refused costs nothing, and its
    /// headers describe that limit, not this one.
    #[inline]
    pub(crate) fn settle(&mut self, answer: &mut impl Answer) {
        if let Some(rejection) = answer.rejection() {
            self.refund();
            if let Some(report) = rejection.quota_report()
                && !self.headers.are_in(answer)
            {
                self.headers.write(&report, answer);
            }
        } else if let Some(text) = &mut self.quota_text {
            text.write(answer);
        }
    }

    pub(crate) fn refund(&mut self) {
        let local = self.meter.take();
        if let Some(refund) = self.store_refund.take() {
            refund();
        } else if let Some(meter) = local.and_then(meter) {
            let now = meter.ledger.clock.now();
            meter.buckets.refund(now, &self.charge);
        }
    }
}

fn count_bytes(number: Option<NonZeroU64>, bytes: u64) {
    if let Some(meter) = number.filter(|_| bytes > 0).and_then(meter) {
        meter.ledger.count_bytes(bytes);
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
