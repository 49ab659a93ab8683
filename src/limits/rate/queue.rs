//! Lets a request wait for tokens that it has booked ahead.

use std::sync::Arc;
use std::time::Duration;

use super::{Meter, Receipt};
use crate::gate::contract::Decision;
use crate::gate::limit::Refusal;
use crate::limiter::{MAX_WAITERS, deadline_after};
use crate::rejection::Reason;

/// A place in one key's queue, until this is dropped.
struct Booking(Arc<Meter>, Option<u64>);

impl Booking {
    fn take(meter: &Arc<Meter>, key: Option<u64>, max: usize) -> Option<Self> {
        let mut waiting = meter.waiting.lock();
        (waiting.get(&key).copied().unwrap_or(0) < max).then(|| {
            *waiting.entry(key).or_default() += 1;
            Self(meter.clone(), key)
        })
    }
}

impl Drop for Booking {
    fn drop(&mut self) {
        let mut waiting = self.0.waiting.lock();
        if let Some(count @ 2..) = waiting.remove(&self.1) {
            waiting.insert(self.1, count - 1);
        }
    }
}

impl Meter {
    pub(super) fn delay(
        self: &Arc<Self>,
        receipt: Receipt,
        wait: Duration,
        key: Option<u64>,
        queue: usize,
    ) -> Decision<Receipt> {
        let in_all = |booking| Some((booking, self.ledger.try_queue(queue.max(MAX_WAITERS))?));
        let Some((booking, queued)) = Booking::take(self, key, queue).and_then(in_all) else {
            let detail = format_args!("has no room for more than {queue} waiting requests");
            let refusal = Refusal::new(Reason::QueueFull, &detail).retry_after(wait);
            return Decision::refuse_or_default(self.ledger.refuse(refusal));
        };
        let due = deadline_after(wait);
        Decision::wait(async move {
            queued.until(tokio::time::sleep_until(due)).await?;
            drop(booking);
            Ok(receipt)
        })
    }
}
