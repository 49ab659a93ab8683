//! Charges requests, operations or bytes to token buckets.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::receipt::{Extras, Listing, Receipt, StoreRefund};
use super::store::SharedStore;
use crate::gate::contract::Decision;
use crate::gate::limit::{Key, Ledger, Refusal};
use crate::limiter::{Ask, Buckets, Grant, Level, Lock, Nanos, Quota, Shortfall};
use crate::rejection::{QuotaHeaders, QuotaReport, QuotaText, Reason, Unit};

#[derive(Debug)]
pub(crate) struct Meter {
    pub buckets: Buckets,
    pub ledger: Arc<Ledger>,
    pub(super) unit: Unit,
    listing: Listing,
    pub(super) waiting: Lock<HashMap<Option<u64>, usize>>,
}

/// How a limit charges, which may differ from one version of a policy to the next.
#[derive(Clone, Debug, Default)]
pub(crate) struct Terms {
    pub max_wait: Nanos,
    pub queue: usize,
    pub headers: QuotaHeaders,
    pub store: Option<Arc<dyn SharedStore>>,
}

/// The bucket to charge.
#[derive(Clone, Debug, Default)]
pub(crate) struct Account {
    pub key: Key,
    /// Its quota, if that is not the meter's.
    pub plan: Option<Quota>,
}

impl Account {
    pub(crate) fn of(digest: Option<u64>) -> Self {
        let mut account = Self::default();
        account.key.digest = digest;
        account
    }
}

impl Meter {
    pub(crate) fn new(quota: Quota, unit: Unit, ledger: Arc<Ledger>) -> Arc<Self> {
        let buckets = Buckets::new(quota);
        Arc::new_cyclic(|meter| Self {
            listing: Listing::new(meter),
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

    pub(crate) fn charge(
        self: &Arc<Self>,
        account: &Account,
        cost: u64,
        terms: &Terms,
    ) -> Decision<Receipt> {
        let ask = Ask {
            max_wait: terms.max_wait,
            report: terms.headers != QuotaHeaders::None,
            ..Ask::new(cost)
        };
        match &terms.store {
            Some(store) => self.charge_shared(&**store, account, ask, terms),
            None => self.charge_local(account, ask, terms),
        }
    }

    /// A short cut for the usual outcome with no store, into a default `receipt`. False means nothing
    /// but "call [`charge`](Self::charge)".
    #[inline(always)]
    pub(crate) fn charge_at_once(
        &self,
        key: Option<u64>,
        cost: u64,
        headers: QuotaHeaders,
        receipt: &mut Receipt,
    ) -> bool {
        match headers {
            QuotaHeaders::None => self.pay_at_once(key, cost, QuotaHeaders::None, receipt),
            headers => self.pay_with_headers(key, cost, headers, receipt),
        }
    }

    /// Out of line, so that limits with no headers do not carry the code for them.
    #[inline(never)]
    fn pay_with_headers(
        &self,
        key: Option<u64>,
        cost: u64,
        headers: QuotaHeaders,
        receipt: &mut Receipt,
    ) -> bool {
        self.pay_at_once(key, cost, headers, receipt)
    }

    #[inline(always)]
    fn pay_at_once(
        &self,
        key: Option<u64>,
        cost: u64,
        headers: QuotaHeaders,
        receipt: &mut Receipt,
    ) -> bool {
        let (now, report) = (self.ledger.clock.now(), headers != QuotaHeaders::None);
        let Some(grant) = self.buckets.take_at_once(key, now, cost, report) else {
            return false;
        };
        (receipt.meter, receipt.charge) = (Some(self.listing.0), grant.charge);
        if report {
            receipt.extras = Some(self.extras(grant.level, headers, None));
        }
        true
    }

    #[inline(always)]
    fn extras(
        &self,
        level: Option<Level>,
        headers: QuotaHeaders,
        store_refund: Option<StoreRefund>,
    ) -> Box<Extras> {
        let mut extras = Box::new(Extras {
            store_refund,
            headers,
            text: None,
        });
        if let Some(level) = level {
            extras.text = self.report(level, headers);
        }
        extras
    }

    /// The refusal that a charge would meet now, if any. It takes nothing.
    #[cfg(feature = "policy")]
    pub(crate) fn foresee(&self, account: &Account, cost: u64, terms: &Terms) -> Decision<Receipt> {
        let ask = Ask {
            max_wait: terms.max_wait,
            peek: true,
            ..Ask::new(cost)
        };
        match self.take(account, ask) {
            Ok(_) => Decision::Admit(Receipt::default()),
            Err(shortfall) => self.short(shortfall, cost),
        }
    }

    /// Takes the tokens if they are there, and otherwise does nothing.
    pub(crate) fn charge_quietly(&self, account: &Account, cost: u64) {
        self.take(account, Ask::new(cost)).ok();
        self.ledger.count_bytes(cost);
    }

    fn take(&self, account: &Account, ask: Ask) -> Result<Grant, Shortfall> {
        let now = self.ledger.clock.now();
        self.buckets
            .take(account.key.digest, account.plan, now, ask)
    }

    pub(super) fn charge_local(
        self: &Arc<Self>,
        account: &Account,
        ask: Ask,
        terms: &Terms,
    ) -> Decision<Receipt> {
        match self.take(account, ask) {
            Ok(grant) => self.granted(grant, None, account, terms),
            Err(shortfall) => self.short(shortfall, ask.cost),
        }
    }

    pub(super) fn granted(
        self: &Arc<Self>,
        grant: Grant,
        store_refund: Option<StoreRefund>,
        account: &Account,
        terms: &Terms,
    ) -> Decision<Receipt> {
        let is_plain = store_refund.is_none() && terms.headers == QuotaHeaders::None;
        let receipt = Receipt {
            meter: Some(self.listing.0),
            charge: grant.charge,
            extras: (!is_plain).then(|| self.extras(grant.level, terms.headers, store_refund)),
            is_bytes: self.unit == Unit::Bytes,
            kept: false,
        };
        if grant.wait == 0 || self.ledger.watches() {
            return Decision::Admit(receipt);
        }
        self.delay(
            receipt,
            Duration::from_nanos(grant.wait),
            account.key.digest,
            terms.queue,
        )
    }

    #[inline(always)]
    fn report(&self, level: Level, headers: QuotaHeaders) -> Option<QuotaText> {
        if self.ledger.watches() {
            return None;
        }
        // Only one format names the limit, and reading the name takes a lock.
        let label = (headers == QuotaHeaders::Ietf10).then(|| self.ledger.label());
        let (limit, unit) = (label.as_ref().map_or("", |label| &label.name), self.unit);
        headers.text(&QuotaReport { limit, level, unit })
    }

    #[inline(never)]
    pub(super) fn short(&self, shortfall: Shortfall, cost: u64) -> Decision<Receipt> {
        let unit = self.unit.plural();
        Decision::refuse_or_default(match shortfall {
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
