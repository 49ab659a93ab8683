//! The tokens that a request has taken from one bucket, and how they go back.

use std::sync::Arc;

use super::account::{Admitted, InStore};
use super::{RateLimit, RateState, TokenAsk};
use crate::algorithm::{Charge, Grant, Level};
use crate::limits::store::StoreRefund;
use crate::middleware::options::Account;
use crate::rejection::{QuotaHeaders, QuotaReport, Rejection, ResponseHead, Unit};

/// The tokens go back if this is dropped before it is kept.
pub(crate) struct Receipt {
    limit: Arc<RateLimit>,
    charge: Charge,
    is_kept: bool,
    details: Option<Box<Details>>,
}

/// What only a shared store, a later cost or quota headers need.
struct Details {
    store_refund: Option<StoreRefund>,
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
            details: None,
        }
    }

    pub(super) fn of(
        limit: &Arc<RateLimit>,
        ask: &TokenAsk,
        grant: Grant,
        shared: Option<(StoreRefund, InStore)>,
    ) -> Self {
        let mut receipt = Self::new(limit, grant.charge);
        if shared.is_some() || grant.level.is_some() || limit.later_cost.is_some() {
            let (store_refund, in_store) = shared.unzip();
            let open = |later| Admitted::open(&limit.state, ask, later, in_store);
            receipt.details = Some(Box::new(Details {
                store_refund,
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
        self.is_kept = true;
        if self.limit.state.unit == Unit::Bytes {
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
            self.is_kept = rejection.is_charged();
        } else if let Some(stays_charged) = &self.limit.charge_if {
            self.is_kept = stays_charged(response.status());
        }
        if let Some(details) = &self.details {
            details.settle(&self.limit.state, rejection, response);
        }
    }

    #[cold]
    fn refund(&mut self) {
        let state = &self.limit.state;
        match self.details.take().and_then(|it| it.store_refund) {
            Some(refund) => refund(),
            None => {
                _ = state
                    .buckets
                    .refund(state.counters.clock.now(), &self.charge)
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
        if !self.is_kept {
            self.refund();
        }
    }
}
