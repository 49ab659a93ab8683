//! Charges a request that makes work and may never be admitted.
//!
//! A body with a `Content-Encoding` leaves one request as a deposit while it is read, and loses it if its client
//! leaves, or a cap or a local bucket refuses it. So does any body that fails to count. Layers further out then keep
//! what they took. A shared rate takes no deposit, and one that tells items apart cannot refuse a body unread.

use std::sync::Arc;

use futures_util::FutureExt;

use super::local::Noted;
use super::pace::finish_spending;
use super::{RateLimit, RateState, TokenAsk};
use crate::algorithm::{Charge, Now};

/// Tokens that stay taken unless they are given back.
pub(crate) struct Deposit(Arc<RateState>, Charge, Noted);

impl Deposit {
    pub(crate) fn give_back(&self) {
        // In full, however long they were out, since the request is about to pay again.
        let mut whole = Charge::of(self.1.cost);
        whole.key = self.1.key;
        self.0.close(&whole, self.2, false);
    }
}

impl RateLimit {
    /// Takes local tokens, as far ahead as a waiter could book them. A store gets no deposit.
    pub(crate) fn deposit(&self, ask: &TokenAsk) -> Option<Deposit> {
        let take = || self.take(ask, ask.within(self.queue.max_wait), &mut Now::default());
        let (grant, noted) = self.store.is_none().then(take)?.ok()?;
        Some(Deposit(self.state.clone(), grant.charge, noted))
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
