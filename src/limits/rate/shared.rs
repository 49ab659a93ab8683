//! Charges a bucket that a store keeps for the whole fleet.

use std::sync::Arc;

use super::account::InStore;
use super::queue::Booking;
use super::{Bill, Meter, Terms};
use crate::algorithm::{Ask, Charge, Grant, Shortfall};
use crate::limits::store::{
    BucketId, Evidence, OnFailure, SharedAnswer, SharedBucket, SharedReply, SharedStore,
};
use crate::middleware::decision::{Stage, Stages, Step};
use crate::middleware::options::Refusal;

/// One bill on its way to the store.
pub(super) struct SharedCharge {
    meter: Arc<Meter>,
    store: Arc<dyn SharedStore>,
    id: BucketId,
    bill: Bill,
    terms: Terms,
}

impl SharedCharge {
    /// Answers from what the store remembers, or else puts the round trip off until its stage.
    #[inline(never)]
    pub(super) fn start(
        stages: &mut Stages<'_, '_>,
        meter: &Arc<Meter>,
        store: &Arc<dyn SharedStore>,
        bill: &Bill,
        terms: &Terms,
    ) {
        let name = meter.counters.label().name.clone();
        let charge = Self {
            id: store.id(SharedBucket {
                limit: &name,
                unit: meter.unit,
                key: &bill.key.portable,
                quota: meter.quota_of(bill),
            }),
            meter: meter.clone(),
            store: store.clone(),
            bill: bill.clone(),
            terms: terms.clone(),
        };
        let stage = match bill.key.digest.is_some() {
            true => Stage::OwnShare,
            false => Stage::TotalShare,
        };
        if let Some(charge) = charge.look(stages) {
            stages.defer(stage, |stages| charge.ask(stages, None));
        }
    }

    /// Gives the charge back if it takes a round trip to go on.
    fn look(self, stages: &mut Stages<'_, '_>) -> Option<Self> {
        // Once the request is refused anyway, even a stale reading makes its `Retry-After` truer.
        let evidence = match stages.is_refused() {
            true => Evidence::Any,
            false => Evidence::Fresh,
        };
        let max_wait = self.terms.queue.max_wait;
        let ask = Ask {
            max_wait,
            ..self.bill.ask()
        };
        match self.store.foresee(&self.id, ask, evidence) {
            Some(answer) => self.answered(stages, answer, None),
            None if stages.only_looks() => {}
            None => return Some(self),
        }
        None
    }

    /// It books ahead only with a place in the queue, which it seeks once the bucket proves short.
    fn ask(self, stages: &mut Stages<'_, '_>, booking: Option<Booking>) {
        if stages.only_looks() {
            return drop(self.look(stages));
        }
        if booking.is_none()
            && self.bill.flow.is_some()
            && self.terms.queue.len > 0
            && self.meter.has_line_for(&self.bill)
        {
            return self.book(stages, None);
        }
        let max_wait = booking.as_ref().map_or(0, |booking| booking.max_wait);
        match self.store.take(
            &self.id,
            Ask {
                max_wait,
                ..self.bill.ask()
            },
        ) {
            SharedReply::Now(answer) => self.answered(stages, answer, booking),
            SharedReply::Later(answer) => stages.round_trip(async move {
                let answer = answer.await;
                Step::new(|stages| self.answered(stages, answer, booking))
            }),
        }
    }

    fn book(self, stages: &mut Stages<'_, '_>, shortfall: Option<Shortfall>) {
        if let Some(booking) =
            Booking::or_refuse(stages, &self.meter, shortfall, &self.bill, &self.terms)
        {
            booking.when_due(stages, |stages, booking| self.ask(stages, Some(booking)));
        }
    }

    fn answered(self, stages: &mut Stages<'_, '_>, answer: SharedAnswer, booking: Option<Booking>) {
        let (meter, bill, terms) = (&self.meter, &self.bill, &self.terms);
        match answer {
            SharedAnswer::Granted(shared) => {
                let grant = Grant {
                    charge: Charge::of(bill.cost),
                    wait: shared.wait,
                    level: Some(shared.level),
                };
                let in_store = InStore {
                    store: self.store,
                    id: self.id,
                    remaining: shared.level.remaining.into(),
                };
                let receipt = meter.receipt(
                    grant,
                    Some((shared.refund.into_call(), in_store)),
                    bill,
                    terms,
                );
                match booking {
                    Some(booking) => booking.wait(stages, grant.wait, receipt),
                    None => _ = stages.keep_receipt(receipt),
                }
            }
            SharedAnswer::Refused(shortfall) if booking.is_some() => {
                meter.refuse(stages, shortfall, bill);
            }
            SharedAnswer::Refused(shortfall) => self.book(stages, Some(shortfall)),
            SharedAnswer::Away(OnFailure::Local) => {
                drop(booking);
                meter.charge_local(stages, bill, terms);
            }
            SharedAnswer::Away(OnFailure::Admit) => {}
            SharedAnswer::Away(OnFailure::Reject) => {
                stages.refuse(&meter.counters, Refusal::store_unavailable());
            }
        }
    }
}
