//! Lets a request wait for tokens, which it books ahead.
//!
//! A request gets its place in the queue before it books. The other way round, one that then found
//! the queue full could not give its tokens back once another thread had booked behind it, and a
//! flood would burn the whole allowance.
//!
//! Bookings are in order of arrival and final. So where keys or criticality decide who is next,
//! waiters wait at a turnstile, and only the one in it books.

use std::future::poll_fn;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::time::{Instant, sleep_until, timeout_at};

use super::{Bill, Meter, Terms};
use crate::algorithm::{
    Entered, Headcount, Nanos, Permit, Queue, Shortfall, SlotAsk, Slots, deadline_after, nanos,
};
use crate::middleware::decision::{Receipt, Stage, Stages, Step};
use crate::middleware::options::Refusal;
use crate::rejection::Reason;

/// The turnstile lets the next one in this long before its tokens are due, so that a late timer
/// loses none.
const AHEAD: Duration = Duration::from_millis(3);
/// Through a store, this many book at once, or the round trips would set the pace.
const SHARED_AT_ONCE: u64 = 8;

#[derive(Debug, Default)]
pub(super) struct Bookings {
    /// Those who wait in order of arrival.
    waiting: Headcount,
    /// The open bodies that are paced, each of which may wait at any time.
    pub paced: Headcount,
    turnstile: OnceLock<Arc<Slots>>,
}

/// The right to book tokens of one bucket ahead, until this is dropped.
pub(super) struct Booking {
    meter: Arc<Meter>,
    key: Option<u64>,
    right: Right,
    /// What is left of it.
    pub max_wait: Nanos,
}

enum Right {
    Counted,
    Wanted(Arc<Slots>, SlotAsk, Queue),
    InTurnstile(#[expect(dead_code, reason = "it is there to be dropped")] Permit),
}

impl Meter {
    /// Whether others are waiting for the bucket, so that its tokens are theirs.
    pub(super) fn has_line_for(&self, bill: &Bill) -> bool {
        let turnstile = self.bookings.turnstile.get().filter(|_| bill.cost > 0);
        !self.counters.watches() && turnstile.is_some_and(|it| it.is_busy(bill.key.digest))
    }

    fn refuse_to_queue(&self, stages: &mut Stages<'_, '_>, reason: Reason, why: &str, wait: Nanos) {
        let detail = format_args!("is short of {}, and {why}", self.unit.plural());
        let refusal = Refusal::new(reason, &detail).retry_after(Duration::from_nanos(wait));
        stages.refuse(&self.counters, refusal);
    }
}

const NO_ROOM: &str = "has no room for more waiting requests";

impl Booking {
    /// For a request whose bucket is short, or has a queue. It is refused unless it may wait.
    pub(super) fn or_refuse(
        stages: &mut Stages<'_, '_>,
        meter: &Arc<Meter>,
        shortfall: Option<Shortfall>,
        bill: &Bill,
        terms: &Terms,
    ) -> Option<Self> {
        let (key, queue) = (bill.key.digest, terms.queue);
        let wait = match shortfall {
            None => 0,
            Some(Shortfall::Short(level))
                if !level.quota.is_closed() && level.reset <= queue.max_wait && queue.len > 0 =>
            {
                level.reset
            }
            Some(shortfall) => {
                meter.refuse(stages, shortfall, bill);
                return None;
            }
        };
        let booking = |right| Self {
            meter: meter.clone(),
            key,
            right,
            max_wait: queue.max_wait,
        };
        if let Some(flow) = bill.flow.filter(|_| !meter.counters.watches()) {
            let at_once = terms.store.as_ref().map_or(1, |_| SHARED_AT_ONCE);
            let new = || Slots::turnstile(at_once, meter.counters.clock);
            let turnstile = meter.bookings.turnstile.get_or_init(new);
            let ask = SlotAsk::new(key, bill.cost, flow);
            // The one in the turnstile waits too.
            let queue = Queue {
                len: queue.len.saturating_sub(1),
                ..queue
            };
            if turnstile.foresee(&ask, &queue).is_none() {
                return Some(booking(Right::Wanted(turnstile.clone(), ask, queue)));
            }
            let wait = wait.max(turnstile.next_retry(ask.whose, &queue));
            meter.refuse_to_queue(stages, Reason::QueueFull, NO_ROOM, wait);
            return None;
        }
        if meter.bookings.waiting.enter(key, queue.len) {
            return Some(booking(Right::Counted));
        }
        meter.refuse_to_queue(stages, Reason::QueueFull, NO_ROOM, wait);
        None
    }

    /// Calls `book` once no other bucket can refuse the request, and it is its turn.
    pub(super) fn when_due(
        self,
        stages: &mut Stages<'_, '_>,
        book: impl FnOnce(&mut Stages<'_, '_>, Self) + Send + 'static,
    ) {
        if stages.only_looks() {
            return;
        }
        stages.defer(Stage::Booking, move |stages| {
            if !stages.only_looks() {
                self.line_up(stages, book);
            }
        });
    }

    fn line_up(
        mut self,
        stages: &mut Stages<'_, '_>,
        book: impl FnOnce(&mut Stages<'_, '_>, Self) + Send + 'static,
    ) {
        let Right::Wanted(turnstile, ask, queue) = &self.right else {
            return book(stages, self);
        };
        let (meter, turnstile, whose, queue) =
            (self.meter.clone(), turnstile.clone(), ask.whose, *queue);
        let entered = turnstile.enter(ask, &queue);
        let refuse = move |stages: &mut Stages<'_, '_>, reason, why| {
            meter.refuse_to_queue(stages, reason, why, turnstile.next_retry(whose, &queue));
        };
        let place = match entered {
            Entered::In(permit) => {
                self.right = Right::InTurnstile(permit);
                return book(stages, self);
            }
            Entered::Queued(place) => place,
            Entered::Refused(_) | Entered::NoRoomForKey => {
                return refuse(stages, Reason::QueueFull, NO_ROOM);
            }
        };
        let (since, deadline) = (
            Instant::now(),
            deadline_after(Duration::from_nanos(self.max_wait)),
        );
        stages.wait(&self.meter.counters.clone(), async move {
            let (reason, why) = match timeout_at(deadline, poll_fn(|cx| place.poll_turn(cx))).await
            {
                Ok(true) => {
                    self.right = Right::InTurnstile(place);
                    // With no bound, there is none afterwards either.
                    if self.max_wait != Nanos::MAX {
                        self.max_wait = self.max_wait.saturating_sub(nanos(since.elapsed()));
                    }
                    return Step::new(|stages| book(stages, self));
                }
                Ok(false) => (
                    Reason::QueueFull,
                    "another request has taken this one's place",
                ),
                Err(_) => (Reason::QueueTimeout, "its turn did not come in time"),
            };
            Step::new(move |stages| refuse(stages, reason, why))
        });
    }

    /// Sleeps until the tokens of `receipt` have arrived.
    pub(super) fn wait(self, stages: &mut Stages<'_, '_>, wait: Nanos, receipt: Receipt) {
        let counters = self.meter.counters.clone();
        if wait == 0 || counters.watches() || stages.is_refused() {
            stages.keep_receipt(receipt);
            return;
        }
        let wait = Duration::from_nanos(wait);
        let (due, early) = (
            deadline_after(wait),
            deadline_after(wait.saturating_sub(AHEAD)),
        );
        let is_counted = matches!(self.right, Right::Counted);
        // Dropped in this order, the tokens are back before the next one books.
        let mut kept = (receipt, Some(self).filter(|_| is_counted || wait > AHEAD));
        stages.wait(&counters, async move {
            if !is_counted && kept.1.is_some() {
                sleep_until(early).await;
                kept.1 = None;
            }
            sleep_until(due).await;
            let (receipt, _) = { kept };
            Step::new(|stages| _ = stages.keep_receipt(receipt))
        });
    }
}

impl Drop for Booking {
    fn drop(&mut self) {
        if let Right::Counted = self.right {
            self.meter.bookings.waiting.leave(self.key);
        }
    }
}
