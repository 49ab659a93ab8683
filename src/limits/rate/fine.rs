//! Charges a request that makes work and may never be admitted.

use std::sync::Arc;

use futures_util::FutureExt;

use super::pace::finish_spending;
use super::{RateLimit, RateState, TokenAsk};
use crate::algorithm::{Charge, Now};

/// Tokens that stay taken unless they are given back.
pub(crate) struct Deposit(Arc<RateState>, Charge);

impl Deposit {
    pub(crate) fn give_back(&self) {
        // In full, however long they were out, since the request is about to pay again.
        let mut whole = Charge::of(self.1.cost);
        whole.key = self.1.key;
        self.0.buckets.refund(self.0.counters.clock.now(), &whole);
    }
}

impl RateLimit {
    /// Takes local tokens, as far ahead as a waiter could book them. A store gets no deposit.
    pub(crate) fn deposit(&self, ask: &TokenAsk) -> Option<Deposit> {
        let take = || {
            self.state
                .take(ask, ask.within(self.queue.max_wait), &mut Now::default())
        };
        let grant = self.store.is_none().then(take)?.ok()?;
        Some(Deposit(self.state.clone(), grant.charge))
    }

    /// Takes the tokens if it can. The request does not wait for them, or for a store's answer.
    pub(crate) fn fine(self: &Arc<Self>, ask: &TokenAsk, key_bytes: &[u8]) {
        if self.store.is_none() {
            return drop(self.deposit(ask));
        }
        let mut rest = finish_spending(self.spend(ask, key_bytes).unwrap_or_default()).boxed();
        if (&mut rest).now_or_never().is_none() {
            tokio::spawn(rest);
        }
    }
}
