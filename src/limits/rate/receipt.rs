//! The tokens that a request has taken from one bucket, and how they go back.

use std::sync::Arc;

use super::account::{Admitted, InStore};
use super::local::Noted;
use super::{RateLimit, RateState, TokenAsk};
use crate::algorithm::{Charge, Grant, Level};
use crate::limits::store::{BucketId, StoreRefund};
use crate::middleware::options::Account;
use crate::rejection::{QuotaHeaders, QuotaReport, Rejection, ResponseHead, Unit};

/// The tokens go back if this is dropped before it is kept.
pub(crate) struct Receipt {
    limit: Arc<RateLimit>,
    charge: Charge,
    is_kept: bool,
    noted: Noted,
    details: Option<Box<Details>>,
}

/// What only a shared store, a later cost or quota headers need.
struct Details {
    store_refund: Option<StoreRefund>,
    /// Set where a store has to be told that provisional tokens stay taken.
    provisional: Option<BucketId>,
    account: Option<Arc<dyn Account>>,
    headers: QuotaHeaders,
    level: Option<Level>,
}

impl Receipt {
    #[inline]
    pub(crate) fn new(limit: &Arc<RateLimit>, charge: Charge) -> Self {
        Self {
            limit: limit.clone(),
            charge,
            is_kept: false,
            noted: Noted::default(),
            details: None,
        }
    }

    pub(super) fn of(
        limit: &Arc<RateLimit>,
        ask: &TokenAsk,
        grant: Grant,
        noted: Noted,
        shared: Option<(StoreRefund, InStore)>,
    ) -> Self {
        let mut receipt = Self::new(limit, grant.charge);
        receipt.noted = noted;
        if shared.is_some() || grant.level.is_some() || limit.later_cost.is_some() {
            let (store_refund, in_store) = shared.unzip();
            let provisional = in_store.as_ref().filter(|_| noted.is_pending);
            let provisional = provisional.map(|in_store| in_store.id.clone());
            let open = |later| Admitted::open(limit, ask, later, in_store);
            receipt.details = Some(Box::new(Details {
                store_refund,
                provisional,
                account: limit.later_cost.as_ref().and_then(open),
                headers: ask.headers,
                level: grant.level.filter(|_| !limit.state.counters.watches()),
            }));
        }
        receipt
    }

    /// Set where more may be charged later.
    pub(crate) fn account(&self) -> Option<Arc<dyn Account>> {
        self.details.as_ref()?.account.clone()
    }

    /// The request goes ahead.
    #[inline]
    pub(crate) fn keep(&mut self) {
        match self.limit.state.unit {
            Unit::Requests | Unit::Operations => {}
            Unit::Bytes => self.limit.state.counters.count_bytes(self.charge.cost),
            // It only showed that something is left.
            Unit::Download => return,
        }
        self.is_kept = true;
    }

    /// The tokens stay taken, whatever becomes of the request.
    pub(super) fn spend(mut self) {
        self.is_kept = true;
        if matches!(self.limit.state.unit, Unit::Bytes | Unit::Download) {
            self.limit.state.counters.count_bytes(self.charge.cost);
        }
    }

    /// The head of the response is there. `rejection` is that of a limit further in.
    #[inline(always)]
    pub(crate) fn settle(
        &mut self,
        rejection: Option<&Rejection>,
        response: &mut impl ResponseHead,
    ) {
        if let Some(rejection) = rejection {
            self.is_kept &= rejection.is_charged();
        } else if let Some(stays_charged) = &self.limit.charge_if {
            self.is_kept = stays_charged(response.status());
        }
        if let Some(details) = &self.details {
            details.settle(&self.limit.state, rejection, response);
        }
    }

    #[cold]
    fn close(&mut self) {
        let (limit, details) = (&self.limit, self.details.take());
        match details.and_then(|it| Some((it.store_refund?, it.provisional))) {
            None => limit.state.close(&self.charge, self.noted, self.is_kept),
            Some((refund, _)) if !self.is_kept => refund(),
            Some((_, provisional)) => {
                if let Some((store, id)) = limit.store.as_ref().zip(provisional) {
                    store.settle(&id, self.charge.cost);
                }
            }
        }
    }
}

impl Details {
    /// The headers of a request that a limit further in refused describe that limit, not this one.
    #[cold]
    fn settle(
        &self,
        state: &RateState,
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
        if let Some(account) = &self.account
            && let Some(name) = account.cost_header()
        {
            account.charge_reported(response.get(name));
        }
        if let Some(mut level) = self.level {
            if self.headers == QuotaHeaders::Ietf10 {
                level.reset = level.until_next_token();
            }
            let (label, unit) = (state.counters.label(), state.unit);
            let (limit, level) = (&*label.name, &level);
            self.headers
                .write(&QuotaReport { limit, level, unit }, response);
        }
    }
}

impl Drop for Receipt {
    #[inline]
    fn drop(&mut self) {
        if !self.is_kept || self.noted.is_pending {
            self.close();
        }
    }
}
