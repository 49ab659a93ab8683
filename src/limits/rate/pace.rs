//! Paces a body whose length could not be charged up front.

use std::sync::Arc;
use std::task::{Context, Poll, ready};

use super::{Account, Meter, Terms};
use crate::gate::body::BodyRule;
use crate::gate::contract::{Decision, Waiting};
use crate::rejection::{QuotaHeaders, Rejection};
use crate::request::BodyLength;

/// A rule for the bytes beyond the declared length, if there can be any.
pub(crate) fn pace_body(
    meter: &Arc<Meter>,
    account: &Account,
    terms: &Terms,
    length: BodyLength,
) -> Option<Box<dyn BodyRule>> {
    if length.is_exact() {
        return None;
    }
    Some(Box::new(Pace {
        meter: meter.clone(),
        account: account.clone(),
        // Refusing half a body would waste what was read. A stream waits for one chunk at a time.
        terms: Terms {
            max_wait: u64::MAX,
            queue: usize::MAX,
            headers: QuotaHeaders::None,
            store: terms.store.clone(),
        },
        prepaid: length.bytes().unwrap_or(0),
        unpaid: None,
        waiting: None,
    }))
}

struct Pace {
    meter: Arc<Meter>,
    account: Account,
    terms: Terms,
    prepaid: u64,
    /// What is left to charge of the chunk in hand.
    unpaid: Option<u64>,
    waiting: Option<Waiting<super::Receipt>>,
}

impl BodyRule for Pace {
    fn poll_chunk(&mut self, len: u64, cx: &mut Context<'_>) -> Poll<Result<(), Rejection>> {
        let unpaid = self.unpaid.get_or_insert_with(|| {
            let covered = len.min(self.prepaid);
            self.prepaid -= covered;
            len - covered
        });
        loop {
            if let Some(waiting) = &mut self.waiting {
                ready!(waiting.as_mut().poll(cx))?.keep();
                self.waiting = None;
            }
            if *unpaid == 0 {
                self.unpaid = None;
                return Poll::Ready(Ok(()));
            }
            if self.meter.ledger.watches() {
                let cost = std::mem::take(unpaid);
                self.meter.charge_quietly(&self.account, cost);
                continue;
            }
            let burst = self.meter.quota_of(&self.account).max_burst();
            let piece = burst.clamp(1, *unpaid);
            *unpaid -= piece;
            match self.meter.charge(&self.account, piece, &self.terms) {
                Decision::Admit(mut receipt) => receipt.keep(),
                Decision::Refuse(rejection) => return Poll::Ready(Err(rejection)),
                Decision::Wait(waiting) => self.waiting = Some(waiting),
            }
        }
    }
}
