//! Paces a body whose length could not be charged up front.

use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::{Bill, Meter, Terms};
use crate::algorithm::{MAX_WAITERS, Queue};
use crate::middleware::body::BodyRule;
use crate::middleware::contract::{Decision, Pass};
use crate::middleware::decision::{Admission, Stages};
use crate::middleware::options::Refusal;
use crate::rejection::{QuotaHeaders, Reason, Rejection, Responder};
use crate::request::BodyLength;

/// One key's share of the bodies that a limit paces at once, so that it cannot shut others out.
const MAX_FOR_ONE_KEY: usize = MAX_WAITERS / 10;
const FULL_RETRY: Duration = Duration::from_secs(1);

/// Charges the bytes beyond the declared length as they stream, if there can be any.
pub(crate) fn pace_body(
    stages: &mut Stages<'_, '_>,
    meter: &Arc<Meter>,
    bill: &Bill,
    terms: &Terms,
    length: BodyLength,
) {
    if length.is_exact() || stages.only_looks() {
        return;
    }
    stages.note_paced_body();
    // The place is taken now and kept to the end, since a body is never refused halfway.
    let key = bill.key.digest;
    let most = key.map_or(MAX_WAITERS, |_| MAX_FOR_ONE_KEY);
    if !meter.bookings.paced.enter(key, most.max(terms.queue.len)) {
        let detail = "has no room for more bodies of unknown length";
        let refusal = Refusal::new(Reason::QueueFull, &detail).retry_after(FULL_RETRY);
        return stages.refuse(&meter.counters, refusal);
    }
    stages.watch_body(Pace {
        meter: meter.clone(),
        bill: Bill {
            headers: QuotaHeaders::None,
            ..bill.clone()
        },
        // Refusing half a body would waste what was read. A stream waits for one chunk at a time.
        terms: Terms {
            queue: Queue {
                len: usize::MAX,
                max_wait: match meter.quota_of(bill).calendar() {
                    // Its next tokens may be a month away.
                    Some(_) => terms.queue.max_wait,
                    None => u64::MAX,
                },
                newest_first: None,
                has_begun: true,
            },
            ..terms.clone()
        },
        prepaid: length.bytes().unwrap_or(0),
        unpaid: None,
        waiting: None,
    });
}

/// For one piece of a chunk.
type Piece = Admission<1, ()>;

struct Pace {
    meter: Arc<Meter>,
    bill: Bill,
    terms: Terms,
    prepaid: u64,
    /// What is left to charge of the chunk in hand.
    unpaid: Option<u64>,
    waiting: Option<BoxFuture<'static, Result<(), Rejection>>>,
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
                ready!(waiting.as_mut().poll(cx))?;
                self.waiting = None;
            }
            if *unpaid == 0 {
                self.unpaid = None;
                return Poll::Ready(Ok(()));
            }
            if self.meter.counters.watches() {
                self.bill.cost = std::mem::take(unpaid);
                self.meter.charge_quietly(&self.bill);
                continue;
            }
            let burst = self.meter.quota_of(&self.bill).max_burst();
            self.bill.cost = burst.clamp(1, *unpaid);
            *unpaid -= self.bill.cost;
            let (mut piece, responder) = (Piece::default(), Responder::default());
            let charge =
                |stages: &mut Stages<'_, '_>| self.meter.charge(stages, &self.bill, &self.terms);
            match piece.decide(&responder, charge) {
                Decision::Wait => {
                    let wait = async move { keep(piece.wait(None).await, piece) };
                    self.waiting = Some(Box::pin(wait));
                }
                decision => keep(decision, piece)?,
            }
        }
    }
}

impl Drop for Pace {
    fn drop(&mut self) {
        self.meter.bookings.paced.leave(self.bill.key.digest);
    }
}

fn keep(decision: Decision, mut piece: Piece) -> Result<(), Rejection> {
    if let Decision::Refuse(refused) = decision {
        return Err(refused.rejection);
    }
    piece.begin();
    Ok(())
}
