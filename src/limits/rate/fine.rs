//! Charges a request that is refused, but has made work.

use std::sync::Arc;

use super::{Bill, Meter, Terms};
use crate::gate::contract::{Decision, Pass};
use crate::gate::decision::Admission;
use crate::limiter::{Ask, Queue};
use crate::rejection::Responder;

impl Meter {
    /// Takes the tokens if they are there. Nothing waits for a store's answer.
    pub(crate) fn fine(self: &Arc<Self>, bill: &Bill, terms: &Terms) {
        if terms.store.is_none() {
            self.take(bill, Ask::new(bill.cost)).ok();
            return;
        }
        let queue = Queue::default();
        let terms = Terms {
            queue,
            ..terms.clone()
        };
        let (mut pass, responder) = (Admission::<1, ()>::default(), Responder::default());
        match pass.decide(&responder, |stages| self.charge(stages, bill, &terms)) {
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
