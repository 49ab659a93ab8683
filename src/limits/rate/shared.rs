//! Charges a bucket that a store keeps for the whole fleet.

use std::sync::Arc;
use std::time::Duration;

use super::store::{OnFailure, SharedAnswer, SharedBucket, SharedReply, SharedStore};
use super::{Account, Meter, Receipt, Terms};
use crate::gate::contract::Decision;
use crate::gate::limit::Refusal;
use crate::limiter::{Ask, Charge, Grant};
use crate::rejection::Reason;

const STORE_RETRY: Duration = Duration::from_secs(1);

impl Meter {
    #[inline(never)]
    pub(super) fn charge_shared(
        self: &Arc<Self>,
        store: &dyn SharedStore,
        account: &Account,
        ask: Ask,
        terms: &Terms,
    ) -> Decision<Receipt> {
        let name = self.ledger.label().name.clone();
        let bucket = SharedBucket {
            limit: &name,
            unit: self.unit,
            key: &account.key.portable,
            quota: self.quota_of(account),
        };
        match store.take(bucket, ask) {
            SharedReply::Now(answer) => self.answered(answer, account, ask, terms),
            SharedReply::Later(answer) => {
                let (meter, account, terms) = (self.clone(), account.clone(), terms.clone());
                Decision::wait(async move {
                    let decision = meter.answered(answer.await, &account, ask, &terms);
                    decision.finish().await
                })
            }
        }
    }

    fn answered(
        self: &Arc<Self>,
        answer: SharedAnswer,
        account: &Account,
        ask: Ask,
        terms: &Terms,
    ) -> Decision<Receipt> {
        match answer {
            SharedAnswer::Granted(shared) => {
                let grant = Grant {
                    charge: Charge::of(ask.cost),
                    wait: shared.wait,
                    level: Some(shared.level),
                };
                self.granted(grant, Some(shared.refund), account, terms)
            }
            SharedAnswer::Refused(shortfall) => self.short(shortfall, ask.cost),
            SharedAnswer::Away(OnFailure::Local) => self.charge_local(account, ask, terms),
            SharedAnswer::Away(OnFailure::Admit) => Decision::Admit(Receipt::default()),
            SharedAnswer::Away(OnFailure::Reject) => {
                let refusal = Refusal::new(Reason::StoreUnavailable, &"cannot reach its store");
                Decision::refuse_or_default(self.ledger.refuse(refusal.retry_after(STORE_RETRY)))
            }
        }
    }
}
