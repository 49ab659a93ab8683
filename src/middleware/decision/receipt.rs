//! The tokens that a request has taken from one bucket, and how they go back.

use std::collections::BTreeMap;
use std::fmt;
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, PoisonError, RwLock, Weak};
use std::thread::LocalKey;

use http::StatusCode;

use super::further::{Item, Spares};
use crate::algorithm::{Charge, Level};
use crate::middleware::contract::ResponseHead;
use crate::middleware::options::Account;
use crate::rejection::{QuotaHeaders, QuotaReport, Rejection, Unit};

/// A limit that gives out tokens.
pub(crate) trait Issuer: Send + Sync {
    fn refund(&self, charge: &Charge);
    fn count_bytes(&self, bytes: u64);
}

/// Every living issuer. A stub names its issuer by number and looks it up only for a refund, so
/// that an admitted request does not write to a reference count which all cores share.
static ISSUERS: RwLock<BTreeMap<NonZeroU64, Weak<dyn Issuer>>> = RwLock::new(BTreeMap::new());

/// An issuer's queue in the list, until this is dropped.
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
    pub(crate) fn stub(&self, charge: Charge) -> Stub {
        Stub {
            issuer: self.0,
            charge,
            is_bytes: false,
            charge_if: None,
        }
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        let mut issuers = ISSUERS.write().unwrap_or_else(PoisonError::into_inner);
        issuers.remove(&self.0);
    }
}

/// What a request keeps of any charge. Its owner sees to a refund.
pub(crate) struct Stub {
    issuer: NonZeroU64,
    charge: Charge,
    pub is_bytes: bool,
    pub charge_if: Option<Arc<ChargeIf>>,
}

impl Stub {
    fn issuer(&self) -> Option<Arc<dyn Issuer>> {
        let issuers = ISSUERS.read().unwrap_or_else(PoisonError::into_inner);
        issuers.get(&self.issuer)?.upgrade()
    }

    /// The request goes ahead.
    pub(super) fn count_bytes(&self) {
        if self.is_bytes
            && self.charge.cost > 0
            && let Some(issuer) = self.issuer()
        {
            issuer.count_bytes(self.charge.cost);
        }
    }

    pub(super) fn is_free_for(&self, response: &impl ResponseHead) -> bool {
        let test = self.charge_if.as_ref();
        test.is_some_and(|test| !test.0(response.status()))
    }

    #[cold]
    pub(super) fn refund(self) {
        if let Some(issuer) = self.issuer() {
            issuer.refund(&self.charge);
        }
    }
}

pub(crate) type StoreRefund = Box<dyn FnOnce() + Send>;

/// Picks the statuses that stay charged.
pub(crate) struct ChargeIf(pub Box<dyn Fn(StatusCode) -> bool + Send + Sync>);

/// A stub with what a store, a later cost or quota headers need. The tokens go back if this is
/// dropped before it is kept.
pub(crate) struct Receipt {
    /// `None` if there is nothing to give back.
    stub: Option<Stub>,
    kept: bool,
    /// Set if the tokens came from a shared store.
    pub store_refund: Option<StoreRefund>,
    /// Set where more may be charged later.
    pub account: Option<Arc<dyn Account>>,
    pub headers: QuotaHeaders,
    pub unit: Unit,
    /// For the headers. The name is set only where they show it.
    pub level: Option<Level>,
    pub name: Option<Arc<str>>,
}

impl From<Stub> for Receipt {
    #[inline(always)]
    fn from(stub: Stub) -> Self {
        Self {
            stub: Some(stub),
            kept: false,
            store_refund: None,
            account: None,
            headers: QuotaHeaders::None,
            unit: Unit::Requests,
            level: None,
            name: None,
        }
    }
}

impl Receipt {
    pub(super) fn keep(&mut self) {
        self.kept = true;
        self.stub.iter().for_each(Stub::count_bytes);
    }

    /// The headers of a request that a limit further in refused describe that limit, not this one.
    pub(super) fn settle(
        &mut self,
        rejection: Option<&Rejection>,
        response: &mut impl ResponseHead,
    ) {
        if let Some(rejection) = rejection {
            if !self.headers.are_in(response)
                && let Some(report) = rejection.quota_report()
            {
                self.headers.write(&report, response);
            }
            return;
        }
        if self
            .stub
            .as_ref()
            .is_some_and(|it| it.is_free_for(response))
        {
            self.refund();
        }
        if let Some(account) = &self.account
            && let Some(name) = account.cost_header()
        {
            account.charge_reported(response.header(name));
        }
        if let Some(level) = &self.level {
            let (limit, unit) = (self.name.as_deref().unwrap_or(""), self.unit);
            self.headers
                .write(&QuotaReport { limit, level, unit }, response);
        }
    }

    #[cold]
    pub(super) fn refund(&mut self) {
        match (self.store_refund.take(), self.stub.take()) {
            (Some(refund), _) => refund(),
            (None, Some(stub)) => stub.refund(),
            (None, None) => {}
        }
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

impl Item for Receipt {
    fn spares() -> &'static LocalKey<Spares<Self>> {
        thread_local!(static SPARES: Spares<Receipt> = Spares::default());
        &SPARES
    }
}

impl fmt::Debug for ChargeIf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ChargeIf")
    }
}
