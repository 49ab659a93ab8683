//! Notices a runtime's worker that handlers keep busy.
//!
//! A handler that computes in place takes its slot and gives it back within one poll. So no slot is
//! ever short, and the queue forms in the runtime, where no one shares it fairly. On such a worker an
//! admitted request first lets the other tasks run. They then find its slot taken, and wait in our queue.
//!
//! Steps of under 0.1 ms are not noticed, and neither is work under a `ConcurrencyLimiter`.

use std::cell::Cell;

use super::admission::{Contents, slots};
use crate::algorithm::{Clock, LONG_POLL, Nanos};
use crate::limits::concurrency::HeldSlots;

/// A worker is behind once long polls have had this much more of its time than all else.
const BEHIND: Nanos = 5_000_000;
/// The most that one poll counts for: its thread may just have lost its core.
const MOST_PER_POLL: Nanos = 2_000_000;
const MOST_LAG: Nanos = 4 * BEHIND;

thread_local! {
    static WORKER: Cell<Worker> = const { Cell::new(Worker { lag: 0, at: 0 }) };
}

#[derive(Clone, Copy)]
struct Worker {
    /// The time of long polls less the time between them, as of when the last one ended.
    lag: Nanos,
    at: Nanos,
}

impl Worker {
    fn lag_at(self, now: Nanos) -> Nanos {
        self.lag.saturating_sub(now.abs_diff(self.at))
    }
}

impl Contents {
    /// Does a poll's worth of the handler's work.
    #[inline(always)]
    pub(crate) fn work<T>(&self, work: impl FnOnce() -> T) -> T {
        let start = self.worker_clock.as_ref().map(Clock::uptime);
        let output = work();
        if let (Some(clock), Some(start)) = (&self.worker_clock, start) {
            note_poll(start, clock.uptime());
        }
        output
    }

    /// Call it once the request has all its slots.
    #[inline]
    pub(super) fn mind_worker(&mut self) {
        self.worker_clock = slots(&self.taken).find_map(|it| it.worker_clock);
        self.must_yield = self.worker_clock.is_some_and(|clock| {
            let worker = WORKER.get();
            worker.lag >= BEHIND && worker.lag_at(clock.uptime()) >= BEHIND
        });
    }

    /// The last wait of a request that has all that it needs.
    pub(super) async fn get_ready(&mut self) {
        self.slots_mut().for_each(HeldSlots::note_wait);
        if !std::mem::take(&mut self.must_yield) {
            return;
        }
        let Ok(runtime) = tokio::runtime::Handle::try_current() else {
            return;
        };
        self.slots_mut().for_each(HeldSlots::await_worker);
        // In a task of its own, since a server that polls its request twice would end a plain yield.
        runtime.spawn(tokio::task::yield_now()).await.ok();
    }
}

fn note_poll(start: Nanos, end: Nanos) {
    let worker = WORKER.get();
    // A layer further in has counted its part of this poll.
    let start = match (start..=end).contains(&worker.at) {
        true => worker.at,
        false => start,
    };
    let took = end.saturating_sub(start);
    if took >= LONG_POLL {
        let lag = MOST_LAG.min(worker.lag_at(start) + took.min(MOST_PER_POLL));
        WORKER.set(Worker { lag, at: end });
    }
}
