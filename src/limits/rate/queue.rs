//! Lets a request wait for tokens that it books ahead.
//!
//! A request gets its place in the queue before it books. The other way round, one that then found
//! the queue full could not give its tokens back once another thread had booked behind it, and a
//! flood would burn the whole allowance.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::{Bill, Meter, Terms};
use crate::gate::decision::{Receipt, Stage, Stages, Step, Taken};
use crate::gate::limit::Refusal;
use crate::limiter::{Lock, MAX_WAITERS, Nanos, Shortfall, deadline_after};
use crate::rejection::Reason;

/// How many wait in all, and for each bucket.
#[derive(Debug, Default)]
pub(super) struct Bookings(Lock<(usize, HashMap<Option<u64>, usize>)>);

/// The right to book tokens of one bucket ahead, until this is dropped.
pub(super) struct Booking {
    meter: Arc<Meter>,
    key: Option<u64>,
}

impl Booking {
    /// For a request whose bucket is short. It is refused unless it may wait that long.
    pub(super) fn or_refuse(
        stages: &mut Stages<'_, '_>,
        meter: &Arc<Meter>,
        shortfall: Shortfall,
        bill: &Bill,
        terms: &Terms,
    ) -> Option<Self> {
        let wait = match shortfall {
            Shortfall::Short(level) if !level.quota.is_closed() => Some(level.reset),
            _ => None,
        };
        let Some(wait) = wait.filter(|wait| *wait <= terms.max_wait && terms.queue > 0) else {
            meter.refuse(stages, shortfall, bill.cost);
            return None;
        };
        let (key, queue) = (bill.key.digest, terms.queue);
        let mut guard = meter.bookings.0.lock();
        let (in_all, by_key) = &mut *guard;
        if *in_all < queue.max(MAX_WAITERS) && by_key.get(&key).is_none_or(|len| *len < queue) {
            *in_all += 1;
            *by_key.entry(key).or_default() += 1;
            let meter = meter.clone();
            return Some(Self { meter, key });
        }
        drop(guard);
        let detail = format_args!("has no room for more than {queue} waiting requests");
        let refusal = Refusal::new(Reason::QueueFull, &detail);
        stages.refuse(
            &meter.ledger,
            refusal.retry_after(Duration::from_nanos(wait)),
        );
        None
    }

    /// Calls `book` once no other bucket can refuse the request.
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
                book(stages, self);
            }
        });
    }

    /// Sleeps until the tokens of `receipt` have arrived.
    pub(super) fn wait(self, stages: &mut Stages<'_, '_>, wait: Nanos, receipt: Receipt) {
        let (ledger, taken) = (&self.meter.ledger, Taken::Tokens(receipt));
        if wait == 0 || ledger.watches() || stages.is_refused() {
            return stages.keep(taken);
        }
        let (queued, due) = (ledger.queue(), deadline_after(Duration::from_nanos(wait)));
        stages.wait(async move {
            queued.until(tokio::time::sleep_until(due)).await?;
            drop(self);
            Ok(Step::new(|stages| stages.keep(taken)))
        });
    }
}

impl Drop for Booking {
    fn drop(&mut self) {
        let (in_all, by_key) = &mut *self.meter.bookings.0.lock();
        *in_all -= 1;
        if let Some(len @ 2..) = by_key.remove(&self.key) {
            by_key.insert(self.key, len - 1);
        }
    }
}
