//! Charges requests, operations or bytes to token buckets.

use std::sync::{Arc, Weak};

use super::account::{Admitted, InStore, LaterCost};
use super::queue::{Booking, Bookings};
use super::shared::SharedCharge;
use crate::gate::decision::{
    ChargeIf, Extras, Issuer, Listing, Receipt, Stages, StoreRefund, Taken,
};
use crate::gate::limit::{Key, Ledger, Refusal};
use crate::limiter::{Ask, Buckets, Charge, Grant, Level, Now, Queue, Quota, Shortfall, Turn};
use crate::limits::store::SharedStore;
use crate::rejection::{QuotaHeaders, QuotaReport, QuotaText, Reason, Unit};

#[derive(Debug)]
pub(crate) struct Meter {
    pub buckets: Buckets,
    pub ledger: Arc<Ledger>,
    pub(super) unit: Unit,
    pub(super) bookings: Bookings,
    listing: Listing,
}

/// How a limit charges, which may differ from one version of a policy to the next.
#[derive(Clone, Debug, Default)]
pub(crate) struct Terms {
    pub queue: Queue,
    pub store: Option<Arc<dyn SharedStore>>,
    pub charge_if: Option<Arc<ChargeIf>>,
    pub later_cost: Option<Arc<LaterCost>>,
}

impl Terms {
    #[cfg(feature = "policy")]
    #[inline(always)]
    pub(crate) fn are_plain(&self) -> bool {
        self.store.is_none() & self.charge_if.is_none() & self.later_cost.is_none()
    }
}

/// What one request owes to one bucket.
#[derive(Clone, Debug, Default)]
pub(crate) struct Bill {
    pub key: Key,
    /// The bucket's quota, if that is not the meter's.
    pub plan: Option<Quota>,
    pub cost: u64,
    pub headers: QuotaHeaders,
    /// Set where waiters do not simply go in order of arrival.
    pub turn: Option<Turn>,
}

impl Bill {
    /// An ask that does not wait.
    #[inline(always)]
    pub(super) fn ask(&self) -> Ask {
        Ask {
            report: self.headers != QuotaHeaders::None,
            ..Ask::new(self.cost)
        }
    }
}

impl Meter {
    pub(crate) fn new(quota: Quota, unit: Unit, ledger: Arc<Ledger>) -> Arc<Self> {
        let buckets = Buckets::new(quota, ledger.clock.dates());
        Arc::new_cyclic(|meter: &Weak<Self>| Self {
            listing: Listing::new(meter.clone()),
            buckets,
            ledger,
            unit,
            bookings: Bookings::default(),
        })
    }

    pub(crate) fn set_quota(&self, quota: Quota) {
        self.buckets.set_quota(quota, self.ledger.clock.now());
    }

    pub(crate) fn quota_of(&self, bill: &Bill) -> Quota {
        bill.plan.unwrap_or_else(|| self.buckets.quota())
    }

    #[inline(always)]
    pub(crate) fn charge(
        self: &Arc<Self>,
        stages: &mut Stages<'_, '_>,
        bill: &Bill,
        terms: &Terms,
    ) {
        match &terms.store {
            Some(store) => SharedCharge::start(stages, self, store, bill, terms),
            None => self.charge_local(stages, bill, terms),
        }
    }

    /// For a request with no plan, turn or headers on terms with only a queue. It needs
    /// a bill only if the tokens are not there. True if they were.
    #[inline(always)]
    pub(crate) fn charge_plain(
        self: &Arc<Self>,
        stages: &mut Stages<'_, '_>,
        (digest, cost): (Option<u64>, u64),
        terms: &Terms,
    ) -> bool {
        match self.take_from(digest, None, stages.now(), Ask::new(cost)) {
            Ok(Grant { charge, .. }) => {
                stages.keep_with(
                    #[inline(always)]
                    || Taken::Tokens(self.listing.receipt(charge, self.unit == Unit::Bytes)),
                );
                true
            }
            Err(shortfall) => {
                let key = Key {
                    digest,
                    ..Key::default()
                };
                let bill = Bill {
                    key,
                    cost,
                    ..Bill::default()
                };
                self.book_local(stages, Some(shortfall), &bill, terms);
                false
            }
        }
    }

    /// Takes the tokens if they are there, and otherwise does nothing.
    pub(super) fn charge_quietly(&self, bill: &Bill) {
        self.take(bill, Ask::new(bill.cost)).ok();
        self.ledger.count_bytes(bill.cost);
    }

    #[inline(never)]
    pub(super) fn charge_local(
        self: &Arc<Self>,
        stages: &mut Stages<'_, '_>,
        bill: &Bill,
        terms: &Terms,
    ) {
        let is_behind = bill.turn.is_some() && terms.queue.len > 0 && self.has_line_for(bill);
        let peek = stages.only_looks() || is_behind;
        match self.take_from(
            bill.key.digest,
            bill.plan,
            stages.now(),
            Ask { peek, ..bill.ask() },
        ) {
            Ok(_) if is_behind => self.book_local(stages, None, bill, terms),
            Ok(_) if peek => {}
            Ok(grant) => stages.keep_with(
                #[inline(always)]
                || Taken::Tokens(self.receipt(grant, None, bill, terms)),
            ),
            Err(shortfall) => self.book_local(stages, Some(shortfall), bill, terms),
        }
    }

    #[cold]
    fn book_local(
        self: &Arc<Self>,
        stages: &mut Stages<'_, '_>,
        shortfall: Option<Shortfall>,
        bill: &Bill,
        terms: &Terms,
    ) {
        let Some(booking) = Booking::or_refuse(stages, self, shortfall, bill, terms) else {
            return;
        };
        let (meter, bill, terms) = (self.clone(), bill.clone(), terms.clone());
        booking.when_due(stages, move |stages, booking| {
            let max_wait = booking.max_wait;
            match meter.take(
                &bill,
                Ask {
                    max_wait,
                    ..bill.ask()
                },
            ) {
                Ok(grant) => booking.wait(
                    stages,
                    grant.wait,
                    meter.receipt(grant, None, &bill, &terms),
                ),
                Err(shortfall) => meter.refuse(stages, shortfall, &bill),
            }
        });
    }

    pub(super) fn take(&self, bill: &Bill, ask: Ask) -> Result<Grant, Shortfall> {
        self.take_from(bill.key.digest, bill.plan, &mut Now::default(), ask)
    }

    #[inline(always)]
    fn take_from(
        &self,
        key: Option<u64>,
        plan: Option<Quota>,
        now: &mut Now,
        ask: Ask,
    ) -> Result<Grant, Shortfall> {
        let taken = self.buckets.take_at(
            key,
            plan,
            #[inline(always)]
            || self.ledger.clock.at(now),
            ask,
        );
        if key.is_some() && !ask.peek && taken.as_ref().is_ok_and(|it| it.charge.key.is_none()) {
            self.ledger.count_beyond_max_keys();
        }
        taken
    }

    #[inline(always)]
    pub(super) fn receipt(
        self: &Arc<Self>,
        grant: Grant,
        shared: Option<(StoreRefund, InStore)>,
        bill: &Bill,
        terms: &Terms,
    ) -> Receipt {
        let mut receipt = self.listing.receipt(grant.charge, self.unit == Unit::Bytes);
        *receipt.charge_if = terms.charge_if.clone();
        if shared.is_some() || bill.headers != QuotaHeaders::None || terms.later_cost.is_some() {
            let (headers, (store_refund, shared)) = (bill.headers, shared.unzip());
            let later = terms.later_cost.as_ref();
            *receipt.extras = Some(Box::new(Extras {
                store_refund,
                account: later.and_then(|later| Admitted::open(self, bill, later, shared)),
                headers,
                text: grant.level.and_then(|level| self.report(level, headers)),
            }));
        }
        receipt
    }

    /// Out of line, so that limits with no headers do not carry the code for them.
    #[inline(never)]
    fn report(&self, mut level: Level, headers: QuotaHeaders) -> Option<QuotaText> {
        if self.ledger.watches() {
            return None;
        }
        if headers == QuotaHeaders::Ietf10 {
            level.reset = level.until_next_token();
        }
        // Only one format names the limit, and reading the name takes a lock.
        let label = (headers == QuotaHeaders::Ietf10).then(|| self.ledger.label());
        let (limit, unit) = (label.as_ref().map_or("", |label| &label.name), self.unit);
        headers.text(&QuotaReport { limit, level, unit })
    }

    fn finds_no_room(&self, bill: &Bill) -> bool {
        match bill.key.digest {
            _ if !self.buckets.is_at_cap() => false,
            Some(key) => !self.buckets.has_room_for(key, self.ledger.clock.now()),
            // A policy sums up what further keys owe.
            None => self.buckets.keys() > 0,
        }
    }

    pub(super) fn refuse(&self, stages: &mut Stages<'_, '_>, shortfall: Shortfall, bill: &Bill) {
        let (unit, cost) = (self.unit.plural(), bill.cost);
        match shortfall {
            Shortfall::Short(level) if self.finds_no_room(bill) => {
                self.ledger.count_beyond_max_keys();
                let detail = "has a full table of keys, and the allowance that new keys share meanwhile is spent";
                let refusal = Refusal::new(Reason::RateLimited, &detail);
                stages.refuse(&self.ledger, refusal.level(level, self.unit));
            }
            Shortfall::Short(level) => {
                let (tokens, period) = (level.quota.tokens(), level.quota.period_name());
                let unit = match tokens {
                    1 => unit.trim_end_matches('s'),
                    _ => unit,
                };
                let detail = format_args!("allows {tokens} {unit} per {period}");
                let refusal = Refusal::new(Reason::RateLimited, &detail);
                stages.refuse(&self.ledger, refusal.level(level, self.unit));
            }
            Shortfall::NeverFits(quota) => {
                let burst = quota.max_burst();
                let detail = format_args!(
                    "allows at most {burst} {unit} at once and this costs {cost}; split the request"
                );
                stages.refuse(
                    &self.ledger,
                    Refusal::new(Reason::CostExceedsBurst, &detail),
                );
            }
        }
    }
}

impl Issuer for Meter {
    fn refund(&self, charge: &Charge) {
        self.buckets.refund(self.ledger.clock.now(), charge);
    }

    fn count_bytes(&self, bytes: u64) {
        self.ledger.count_bytes(bytes);
    }
}
