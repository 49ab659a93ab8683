//! Charges a bucket that a store keeps for the whole fleet.

use std::sync::Arc;

use super::account::InStore;
use super::local::Noted;
use super::{Booking, RateLimit, Receipt, TokenAsk};
use crate::algorithm::{Charge, Grant, Nanos, Now};
use crate::limits::store::{
    BucketId, Evidence, OnFailure, SharedAnswer, SharedBucket, SharedGrant, SharedReply,
    SharedStore, Terms,
};
use crate::limits::{Answer, Need};
use crate::middleware::options::Refusal;

/// An ask on its way to the store.
pub(crate) struct SharedTokens {
    limit: Arc<RateLimit>,
    store: Arc<dyn SharedStore>,
    pub(super) id: BucketId,
    ask: TokenAsk,
}

impl RateLimit {
    pub(super) fn id(
        &self,
        store: &Arc<dyn SharedStore>,
        ask: &TokenAsk,
        key_bytes: &[u8],
    ) -> BucketId {
        let quota = self.state.quota_of(ask);
        BucketId {
            name: store.name_of(SharedBucket {
                limit: &self.state.counters.stored_name(),
                unit: self.state.unit,
                key: key_bytes,
                quota,
            }),
            quota,
            terms: Terms {
                on_failure: self.on_failure,
                has_plans: self.has_plans,
                has_bans: self.bans.is_some(),
                is_provisional: self.charge_if.is_some(),
            },
            alerts: self.alerts.clone(),
        }
    }
}

impl SharedTokens {
    /// Answers from what the store remembers, or else needs a round trip.
    pub(super) fn ask(
        limit: &Arc<RateLimit>,
        store: &Arc<dyn SharedStore>,
        ask: &TokenAsk,
        key_bytes: &[u8],
    ) -> Answer {
        let id = limit.id(store, ask, key_bytes);
        let (limit, store, ask) = (limit.clone(), store.clone(), *ask);
        Box::new(Self {
            limit,
            store,
            id,
            ask,
        })
        .look(Evidence::Fresh)
    }

    /// Refuses if this evidence is enough, and else stays a need. It takes nothing.
    pub(crate) fn look(self: Box<Self>, evidence: Evidence) -> Answer {
        let ask = self.ask.within(self.limit.queue.max_wait);
        match self.store.foresee(&self.id, ask, evidence) {
            Some(answer) => self.answered(answer, true),
            None => Answer::Need(Need::SharedTokens(self)),
        }
    }

    pub(crate) fn has_key(&self) -> bool {
        self.ask.key.is_some()
    }

    /// Takes only tokens that are there. To book ahead, it first needs a place in the queue.
    ///
    /// The ask is lined up now and sent at the first poll, so a request's buckets share a round trip.
    pub(crate) fn take(self: Box<Self>) -> impl Future<Output = Answer> {
        let round_trip = (!self.limit.has_waiters_before(&self.ask)).then(|| self.round_trip(0));
        async move {
            match round_trip {
                Some(answer) => self.answered(answer.await, false),
                None => Booking::or_refuse(&self.limit.clone(), &{ self.ask }, None, Some(self)),
            }
        }
    }

    pub(super) fn round_trip(&self, max_wait: Nanos) -> SharedReply {
        self.store.take(&self.id, self.ask.within(max_wait))
    }

    pub(super) fn receipt(&self, shared: SharedGrant) -> Receipt {
        let grant = Grant {
            charge: Charge::of(self.ask.cost),
            wait: shared.wait,
            level: Some(shared.level),
        };
        let in_store = InStore {
            id: self.id.clone(),
            remaining: shared.level.remaining.into(),
        };
        if self.id.terms.has_bans {
            // Another instance may have lifted a ban of which this one has a copy.
            self.limit.state.records.lock().pardon(self.ask.key);
        }
        let noted = Noted::pending(self.id.terms.is_provisional);
        let shared = Some((shared.refund.into_call(), in_store));
        Receipt::of(&self.limit, &self.ask, grant, noted, shared)
    }

    fn answered(self: Box<Self>, answer: SharedAnswer, only_looks: bool) -> Answer {
        let (limit, ask) = (&self.limit, self.ask);
        match answer {
            SharedAnswer::Granted(grant) => Answer::Tokens(self.receipt(grant)),
            SharedAnswer::Refused(shortfall, status) => {
                Booking::or_refuse(&limit.clone(), &ask, Some((shortfall, status)), Some(self))
            }
            SharedAnswer::Away(OnFailure::Local) => {
                let answer = limit.ask_locally(&ask, only_looks, &mut Now::default());
                if let Answer::Refuse(_) = answer {
                    limit.pass_on_ban(&ask, &self.id);
                }
                answer
            }
            SharedAnswer::Away(OnFailure::Admit) => Answer::Pass,
            SharedAnswer::Away(OnFailure::Reject) => {
                Answer::Refuse(Refusal::store_unavailable(&limit.state.counters))
            }
        }
    }
}
