//! The tokens that a request has taken, and how they go back.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, PoisonError, RwLock, Weak};

use super::Meter;
use crate::gate::contract::ResponseHead;
use crate::limiter::Charge;
use crate::rejection::{QuotaHeaders, QuotaText, Rejection};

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

pub(super) type StoreRefund = Box<dyn FnOnce() + Send>;

/// Tokens taken for a request. They go back if this is dropped before [`keep`](Self::keep).
#[derive(Default)]
pub(crate) struct Receipt {
    /// `None` if there is nothing to give back.
    pub(super) meter: Option<NonZeroU64>,
    pub(super) charge: Charge,
    /// Boxed, to keep the usual receipt small.
    pub(super) extras: Option<Box<Extras>>,
    pub(super) is_bytes: bool,
    pub(super) kept: bool,
}

pub(super) struct Extras {
    /// Set if the tokens came from a shared store.
    pub store_refund: Option<StoreRefund>,
    pub headers: QuotaHeaders,
    pub text: Option<QuotaText>,
}

impl Receipt {
    /// The request goes ahead, so dropping it no longer refunds.
    #[inline]
    pub(crate) fn keep(&mut self) {
        self.kept = true;
        if self.is_bytes {
            count_bytes(self.meter, self.charge.cost);
        }
    }

    /// Closes it with the response: a request that a later limit refused costs nothing, and its
    /// headers describe that limit, not this one.
    #[inline(always)]
    pub(crate) fn close(&mut self, answer: &mut impl ResponseHead) {
        let rejection = answer.rejection();
        if rejection.is_some() {
            self.refund();
        }
        if let Some(extras) = &mut self.extras {
            extras.write_headers(rejection, answer);
        }
    }

    pub(crate) fn refund(&mut self) {
        let local = self.meter.take();
        if let Some(refund) = self
            .extras
            .as_mut()
            .and_then(|extras| extras.store_refund.take())
        {
            refund();
        } else if let Some(meter) = local.and_then(meter) {
            let now = meter.ledger.clock.now();
            meter.buckets.refund(now, &self.charge);
        }
    }
}

impl Extras {
    #[inline]
    fn write_headers(&mut self, rejection: Option<Rejection>, answer: &mut impl ResponseHead) {
        match (rejection, self.text.take()) {
            (None, Some(text)) => text.write(answer),
            (Some(rejection), _) if !self.headers.are_in(answer) => {
                if let Some(report) = rejection.quota_report() {
                    self.headers.write(&report, answer);
                }
            }
            _ => {}
        }
    }
}

fn count_bytes(number: Option<NonZeroU64>, bytes: u64) {
    if let Some(meter) = number.filter(|_| bytes > 0).and_then(meter) {
        meter.ledger.count_bytes(bytes);
    }
}

impl Drop for Receipt {
    #[inline]
    fn drop(&mut self) {
        if !self.kept {
            self.refund();
        }
    }
}
