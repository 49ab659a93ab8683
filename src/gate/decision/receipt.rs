//! The tokens that a request has taken, and how they go back.

use std::collections::BTreeMap;
use std::fmt;
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, PoisonError, RwLock, Weak};

use http::StatusCode;

use crate::gate::contract::ResponseHead;
use crate::gate::limit::Account;
use crate::limiter::Charge;
use crate::rejection::{QuotaHeaders, QuotaText, Rejection};
use crate::seldom::Seldom;

/// A limit that gives out tokens.
pub(crate) trait Issuer: Send + Sync {
    fn refund(&self, charge: &Charge);
    fn count_bytes(&self, bytes: u64);
}

/// Every living issuer. A receipt names its issuer by number and looks it up only for a refund, so
/// that an admitted request does not write to a reference count which all cores share.
static ISSUERS: RwLock<BTreeMap<NonZeroU64, Weak<dyn Issuer>>> = RwLock::new(BTreeMap::new());

/// An issuer's line in the list, until this is dropped.
#[derive(Debug)]
pub(crate) struct Listing(NonZeroU64);

impl Listing {
    pub(crate) fn new(issuer: Weak<dyn Issuer>) -> Self {
        static LISTED: AtomicU64 = AtomicU64::new(0);
        let number = NonZeroU64::MIN.saturating_add(LISTED.fetch_add(1, Relaxed));
        let mut issuers = ISSUERS.write().unwrap_or_else(PoisonError::into_inner);
        issuers.insert(number, issuer);
        Self(number)
    }

    #[inline(always)]
    pub(crate) fn receipt(&self, charge: Charge, is_bytes: bool) -> Receipt {
        Receipt {
            issuer: Some(self.0),
            charge,
            extras: Seldom::NONE,
            charge_if: Seldom::NONE,
            is_bytes,
            kept: false,
        }
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        let mut issuers = ISSUERS.write().unwrap_or_else(PoisonError::into_inner);
        issuers.remove(&self.0);
    }
}

fn issuer(number: NonZeroU64) -> Option<Arc<dyn Issuer>> {
    let issuers = ISSUERS.read().unwrap_or_else(PoisonError::into_inner);
    issuers.get(&number)?.upgrade()
}

pub(crate) type StoreRefund = Box<dyn FnOnce() + Send>;

/// Picks the statuses that stay charged.
pub(crate) struct ChargeIf(pub Box<dyn Fn(StatusCode) -> bool + Send + Sync>);

/// Tokens taken for a request. They go back if this is dropped before [`keep`](Self::keep).
pub(crate) struct Receipt {
    /// `None` if there is nothing to give back.
    issuer: Option<NonZeroU64>,
    charge: Charge,
    /// Boxed, to keep the usual receipt small.
    pub extras: Seldom<Box<Extras>>,
    pub charge_if: Seldom<Arc<ChargeIf>>,
    is_bytes: bool,
    kept: bool,
}

pub(crate) struct Extras {
    /// Set if the tokens came from a shared store.
    pub store_refund: Option<StoreRefund>,
    /// Set where more may be charged later.
    pub account: Option<Arc<dyn Account>>,
    pub headers: QuotaHeaders,
    pub text: Option<QuotaText>,
}

impl Receipt {
    /// The request goes ahead, so dropping it no longer refunds.
    #[inline]
    pub(super) fn keep(&mut self) {
        self.kept = true;
        if self.is_bytes {
            count_bytes(self.issuer, self.charge.cost);
        }
    }

    /// A request that a limit further in refused costs nothing, and its headers describe that
    /// limit, not this one. True if the receipt has nothing left to drop.
    #[inline(always)]
    pub(super) fn close(
        &mut self,
        rejection: Option<&Rejection>,
        response: &mut impl ResponseHead,
    ) -> bool {
        let is_plain =
            self.kept & rejection.is_none() & self.extras.is_none() & self.charge_if.is_none();
        if !is_plain {
            self.settle(rejection, response);
        }
        is_plain
    }

    #[inline(never)]
    fn settle(&mut self, rejection: Option<&Rejection>, response: &mut impl ResponseHead) {
        let is_free = |test: &Arc<ChargeIf>| !test.0(response.status());
        let is_refunded = match rejection {
            Some(rejection) => !rejection.is_charged(),
            None => self.charge_if.as_ref().is_some_and(is_free),
        };
        if is_refunded {
            self.refund();
        }
        if let Some(extras) = &mut *self.extras {
            if let Some(account) = extras.account.as_ref().filter(|_| rejection.is_none())
                && let Some(name) = account.cost_header()
            {
                account.charge_reported(response.header(name));
            }
            extras.write_headers(rejection, response);
        }
    }

    #[cold]
    pub(super) fn refund(&mut self) {
        let local = self.issuer.take();
        let extras = self.extras.as_mut();
        if let Some(refund) = extras.and_then(|extras| extras.store_refund.take()) {
            refund();
        } else if let Some(issuer) = local.and_then(issuer) {
            issuer.refund(&self.charge);
        }
    }
}

impl Extras {
    #[inline]
    fn write_headers(&mut self, rejection: Option<&Rejection>, response: &mut impl ResponseHead) {
        match (rejection, self.text.take()) {
            (None, Some(text)) => text.write(response),
            (Some(rejection), _) if !self.headers.are_in(response) => {
                if let Some(report) = rejection.quota_report() {
                    self.headers.write(&report, response);
                }
            }
            _ => {}
        }
    }
}

fn count_bytes(number: Option<NonZeroU64>, bytes: u64) {
    if let Some(issuer) = number.filter(|_| bytes > 0).and_then(issuer) {
        issuer.count_bytes(bytes);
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

impl fmt::Debug for ChargeIf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ChargeIf")
    }
}
