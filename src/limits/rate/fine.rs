//! Charges a request that makes work and may never be admitted.

use std::sync::Arc;

use super::{Bill, Meter, Terms};
use crate::algorithm::{Ask, Charge};
use crate::middleware::contract::{Decision, Pass};
use crate::middleware::decision::{Admission, Issuer};
use crate::rejection::Responder;

/// Tokens that stay taken unless they are given back.
pub(crate) struct Deposit(Arc<Meter>, Charge);

impl Deposit {
    pub(crate) fn give_back(&self) {
        // In full, however long they were out, since the request is about to pay again.
        let mut whole = Charge::of(self.1.cost);
        whole.key = self.1.key;
        self.0.refund(&whole);
    }
}

impl Meter {
    /// Takes local tokens, as far ahead as a waiter could book them. A store gets no deposit.
    pub(crate) fn deposit(self: &Arc<Self>, bill: &Bill, terms: &Terms) -> Option<Deposit> {
        let max_wait = terms.queue.max_wait;
        let take = || {
            self.take(
                bill,
                Ask {
                    max_wait,
                    ..Ask::new(bill.cost)
                },
            )
        };
        let grant = terms.store.is_none().then(take)?.ok()?;
        Some(Deposit(self.clone(), grant.charge))
    }

    /// Takes the tokens if it can. The request does not wait for them, or for a store's answer.
    pub(crate) fn fine(self: &Arc<Self>, bill: &Bill, terms: &Terms) {
        if terms.store.is_none() {
            return drop(self.deposit(bill, terms));
        }
        let (mut pass, responder) = (Admission::<1, ()>::default(), Responder::default());
        match pass.decide(&responder, |stages| self.charge(stages, bill, terms)) {
            Decision::Admit => pass.begin(),
            Decision::Wait => drop(tokio::spawn(async move {
                if let Decision::Admit = pass.wait(None).await {
                    pass.begin();
                }
            })),
            _ => {}
        }
    }
}
