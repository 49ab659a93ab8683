//! Charges requests, operations or bytes to token buckets.

use std::sync::{Arc, Weak};

use super::account::{Admitted, InStore, LaterCost};
use super::queue::{Booking, Bookings};
use super::shared::SharedCharge;
use crate::algorithm::{Ask, Buckets, Charge, Flow, Grant, Level, Now, Queue, Quota, Shortfall};
use crate::limits::store::SharedStore;
use crate::middleware::decision::{ChargeIf, Issuer, Listing, Receipt, Stages, StoreRefund, Stub};
use crate::middleware::options::{Counters, Key, Refusal};
use crate::rejection::{QuotaHeaders, Reason, Unit};

// In this order, what a known key reads is in one cache line.
#[derive(Debug)]
#[repr(C, align(64))]
pub(crate) struct Meter {
    pub counters: Arc<Counters>,
    listing: Listing,
    pub buckets: Buckets,
    pub(super) unit: Unit,
    pub(super) bookings: Bookings,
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
    pub flow: Option<Flow>,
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
    pub(crate) fn new(quota: Quota, unit: Unit, counters: Arc<Counters>) -> Arc<Self> {
        let buckets = Buckets::new(quota, counters.clock.dates());
        Arc::new_cyclic(|meter: &Weak<Self>| Self {
            listing: Listing::new(meter.clone()),
            buckets,
            counters,
            unit,
            bookings: Bookings::default(),
        })
    }

    pub(crate) fn set_quota(&self, quota: Quota) {
        self.buckets.set_quota(quota, self.counters.clock.now());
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

    /// As [`charge`](Self::charge), for a request with no plan, turn or headers on terms with only
    /// a queue. True if a known bucket had the tokens, which takes no bill.
    #[inline(always)]
    pub(crate) fn charge_plain(
        self: &Arc<Self>,
        stages: &mut Stages<'_, '_>,
        (digest, cost): (Option<u64>, u64),
        terms: &Terms,
    ) -> bool {
        let bill = || Bill {
            key: Key::of(digest),
            cost,
            ..Bill::default()
        };
        match self.take_known(digest, stages.now(), Ask::new(cost)) {
            Some(Ok(Grant { charge, .. })) => {
                stages.keep_stub(self.listing.stub(charge));
                return true;
            }
            Some(Err(shortfall)) => self.book_local(stages, Some(shortfall), &bill(), terms),
            None => self.charge_with_upkeep(stages, &bill(), terms),
        }
        false
    }

    #[cold]
    fn charge_with_upkeep(
        self: &Arc<Self>,
        stages: &mut Stages<'_, '_>,
        bill: &Bill,
        terms: &Terms,
    ) {
        self.charge_local(stages, bill, terms);
    }

    /// Takes the tokens if they are there, and otherwise does nothing.
    pub(super) fn charge_quietly(&self, bill: &Bill) {
        self.take(bill, Ask::new(bill.cost)).ok();
        self.counters.count_bytes(bill.cost);
    }

    #[inline(never)]
    pub(super) fn charge_local(
        self: &Arc<Self>,
        stages: &mut Stages<'_, '_>,
        bill: &Bill,
        terms: &Terms,
    ) {
        let is_behind = bill.flow.is_some() && terms.queue.len > 0 && self.has_line_for(bill);
        let peek = stages.only_looks() || is_behind;
        let ask = Ask { peek, ..bill.ask() };
        let known = bill.plan.is_none().then(
            #[inline(always)]
            || self.take_known(bill.key.digest, stages.now(), ask),
        );
        // Apart, so that the result for a known key stays in registers.
        match known.flatten() {
            Some(taken) => self.act_on(taken, (peek, is_behind), stages, bill, terms),
            None => self.act_on(self.take(bill, ask), (peek, is_behind), stages, bill, terms),
        }
    }

    #[inline(always)]
    fn act_on(
        self: &Arc<Self>,
        taken: Result<Grant, Shortfall>,
        (peek, is_behind): (bool, bool),
        stages: &mut Stages<'_, '_>,
        bill: &Bill,
        terms: &Terms,
    ) {
        match taken {
            Ok(_) if is_behind => self.book_local(stages, None, bill, terms),
            Ok(_) if peek => {}
            Ok(grant) if bill.headers != QuotaHeaders::None || terms.later_cost.is_some() => {
                let receipt = stages.keep_receipt(self.stub(grant.charge, terms).into());
                self.fill_in(receipt, grant.level, None, bill, terms);
            }
            Ok(grant) => stages.keep_stub(self.stub(grant.charge, terms)),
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

    #[inline(always)]
    fn take_known(
        &self,
        key: Option<u64>,
        now: &mut Now,
        ask: Ask,
    ) -> Option<Result<Grant, Shortfall>> {
        self.buckets.take_known(
            key,
            #[inline(always)]
            || self.counters.clock.at(now),
            ask,
        )
    }

    pub(super) fn take(&self, bill: &Bill, ask: Ask) -> Result<Grant, Shortfall> {
        let (key, now) = (bill.key.digest, self.counters.clock.now());
        let taken = self.buckets.take(key, bill.plan, now, ask);
        if key.is_some() && !ask.peek && taken.as_ref().is_ok_and(|it| it.charge.key.is_none()) {
            self.counters.count_beyond_max_keys();
        }
        taken
    }

    #[inline(always)]
    fn stub(&self, charge: Charge, terms: &Terms) -> Stub {
        let mut stub = self.listing.stub(charge);
        (stub.is_bytes, stub.charge_if) = (self.unit == Unit::Bytes, terms.charge_if.clone());
        stub
    }

    pub(super) fn receipt(
        self: &Arc<Self>,
        grant: Grant,
        shared: Option<(StoreRefund, InStore)>,
        bill: &Bill,
        terms: &Terms,
    ) -> Receipt {
        let mut receipt = Receipt::from(self.stub(grant.charge, terms));
        let (store_refund, shared) = shared.unzip();
        receipt.store_refund = store_refund;
        self.fill_in(&mut receipt, grant.level, shared, bill, terms);
        receipt
    }

    #[inline(always)]
    fn fill_in(
        self: &Arc<Self>,
        receipt: &mut Receipt,
        level: Option<Level>,
        shared: Option<InStore>,
        bill: &Bill,
        terms: &Terms,
    ) {
        (receipt.unit, receipt.headers) = (self.unit, bill.headers);
        if let Some(mut level) = level.filter(|_| !self.counters.watches()) {
            if bill.headers == QuotaHeaders::Ietf10 {
                level.reset = level.until_next_token();
                receipt.name = Some(self.counters.label().name.clone());
            }
            receipt.level = Some(level);
        }
        if let Some(later) = &terms.later_cost {
            receipt.account = Admitted::open(self, bill, later, shared);
        }
    }

    fn finds_no_room(&self, bill: &Bill) -> bool {
        match bill.key.digest {
            _ if !self.buckets.is_at_cap() => false,
            Some(key) => !self.buckets.has_room_for(key, self.counters.clock.now()),
            // A policy sums up what further keys owe.
            None => self.buckets.keys() > 0,
        }
    }

    pub(super) fn refuse(&self, stages: &mut Stages<'_, '_>, shortfall: Shortfall, bill: &Bill) {
        let (unit, cost) = (self.unit.plural(), bill.cost);
        match shortfall {
            Shortfall::Short(level) if self.finds_no_room(bill) => {
                self.counters.count_beyond_max_keys();
                let detail = "has a full table of keys, and the allowance that new keys share meanwhile is spent";
                let refusal = Refusal::new(Reason::RateLimited, &detail);
                stages.refuse(&self.counters, refusal.level(level, self.unit));
            }
            Shortfall::Short(level) => {
                let (tokens, period) = (level.quota.tokens(), level.quota.period_name());
                let unit = match tokens {
                    1 => unit.trim_end_matches('s'),
                    _ => unit,
                };
                let detail = format_args!("allows {tokens} {unit} per {period}");
                let refusal = Refusal::new(Reason::RateLimited, &detail);
                stages.refuse(&self.counters, refusal.level(level, self.unit));
            }
            Shortfall::NeverFits(quota) => {
                let burst = quota.max_burst();
                let detail = format_args!(
                    "allows at most {burst} {unit} at once and this costs {cost}; split the request"
                );
                stages.refuse(
                    &self.counters,
                    Refusal::new(Reason::CostExceedsBurst, &detail),
                );
            }
        }
    }
}

impl Issuer for Meter {
    fn refund(&self, charge: &Charge) {
        self.buckets.refund(self.counters.clock.now(), charge);
    }

    fn count_bytes(&self, bytes: u64) {
        self.counters.count_bytes(bytes);
    }
}
