//! Work that a request causes before it is decided takes turns with that of other clients.
//!
//! A little is done in place. More goes to a blocking thread, a few jobs at a time: first as a
//! short job, and if that is not enough, from the start again as a long one. So a job holds its
//! memory only while it runs, and a small one never waits for a large one.
//!
//! A process runs up to two short and two long jobs at once, or four of each with eight cores. Clients are told
//! apart by address and API key. A decision is a job if it tries over 500 limits or indexes, or has a path over 2 KiB.
//! With a paused clock, all is done in place.

use std::cell::Cell;
use std::future::{pending, poll_fn};
use std::panic::resume_unwind;
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::{spawn_blocking, yield_now};
use tokio::time::timeout;

use crate::algorithm::{
    CORES, Capacity, Clock, Entered, Flow, Nanos, Permit, Queue, SlotAsk, Slots, nanos,
};
use crate::middleware::options::{Counters, Deadline, Refusal};

/// The effort that each place allows. A unit takes about as long as parsing one byte.
const IN_PLACE: u64 = 128 << 10;
const SHORT_JOB: u64 = 256 << 10;
const LONG_JOB: u64 = 1 << 30;

/// How long a request counts on a worker before it lets others have that.
const SLICE: Nanos = 200_000;
/// It goes on after this even without a turn, which a task that is not polled could keep.
const MAX_SLICE_WAIT: Duration = Duration::from_secs(1);
const MAX_JOB_WAIT: Duration = Duration::from_secs(30);
const MAX_WAITING: usize = 10_000;
const RETRY: Duration = Duration::from_secs(5);

/// For the whole process, as the cores are.
static SLICES: LazyLock<Arc<Slots>> =
    LazyLock::new(|| Slots::turnstile(CORES.div_ceil(2), Clock::real()));
static JOBS: LazyLock<[Arc<Slots>; 2]> = LazyLock::new(|| {
    // Each may hold a decoder's window.
    let at_once = (*CORES / 2).clamp(2, 4);
    [(); 2].map(|()| Slots::new(Capacity::Fixed(at_once), Clock::real()))
});

/// How much more work one attempt at a decision may do.
pub(crate) struct Effort {
    limit: u64,
    left: Cell<Option<u64>>,
    /// For a job: what its request keeps for as long as it waits.
    waiter: Option<Weak<()>>,
}

#[cfg_attr(not(feature = "policy"), expect(dead_code))]
impl Effort {
    #[inline]
    pub(crate) fn in_place() -> Self {
        Self::new(IN_PLACE, None)
    }

    pub(super) fn utmost() -> Self {
        Self::new(LONG_JOB, None)
    }

    fn new(limit: u64, waiter: Option<Weak<()>>) -> Self {
        let left = Cell::new(Some(limit));
        Self {
            limit,
            left,
            waiter,
        }
    }

    /// As much again, for a side task that may fail by itself.
    pub(crate) fn anew(&self) -> Self {
        Self::new(self.limit, self.waiter.clone())
    }

    /// False from when it is too much, or the request has left.
    #[inline]
    pub(crate) fn spend(&self, units: usize) -> bool {
        let is_wanted = self.waiter.as_ref().is_none_or(|it| it.strong_count() > 0);
        let left = self
            .left
            .get()
            .and_then(|left| left.checked_sub(units as u64));
        self.left.set(left.filter(|_| is_wanted));
        self.left.get().is_some()
    }

    /// For decoding and counting a whole body. A decoder's single step can be long, so that is
    /// never done in place. A long job may do all of it, since a body has a cap of its own.
    pub(crate) fn spend_on_body(&self, bytes: usize) -> bool {
        match self.limit {
            IN_PLACE => false,
            LONG_JOB => self.spend(0),
            _ => self.spend(bytes),
        }
    }
}

/// One request's place in those turns.
pub(crate) struct Turns {
    pub counters: Arc<Counters>,
    flow: Flow,
    /// In the present slice.
    spent: Nanos,
}

impl Turns {
    /// `client` tells it from others. It waits as one of the waiters of `counters`.
    #[cfg(feature = "policy")]
    pub(crate) fn new(counters: Arc<Counters>, client: u64) -> Self {
        let flow = Flow::of_key(client);
        Self {
            counters,
            flow,
            spent: 0,
        }
    }

    /// With no runtime there are no others, and a paused clock promises a test the same run each time.
    pub(super) fn are_taken(&self) -> bool {
        !self.counters.clock.is_paused() && Handle::try_current().is_ok()
    }

    /// Does a step of work in place. True if it has ended a slice.
    pub(super) fn step(&mut self, step: impl FnOnce()) -> bool {
        let start = self.counters.clock.now();
        step();
        self.spent += self.counters.clock.now().saturating_sub(start);
        self.spent >= SLICE && self.are_taken()
    }

    /// It keeps its turn while it yields. So however many requests count, few of them are ever
    /// ahead of another task in the runtime's queue.
    pub(super) async fn await_next_slice(&mut self) {
        let turn = self.enter(&SLICES);
        if let Entered::Queued(place) = &turn {
            timeout(MAX_SLICE_WAIT, poll_fn(|cx| place.poll_turn(cx)))
                .await
                .ok();
        }
        yield_now().await;
        self.spent = 0;
    }

    pub(super) async fn await_job(
        &self,
        is_long: bool,
        deadline: Deadline,
    ) -> Result<Job, Refusal> {
        let limit = if is_long { LONG_JOB } else { SHORT_JOB };
        let entered = self.enter(&JOBS[usize::from(is_long)]);
        let turn = self.counters.wait_for_turn(entered, MAX_JOB_WAIT, deadline);
        let turn = turn.await?.map_err(|no_turn| {
            let detail = "has too many compressed or far-reaching requests to work out";
            Refusal::new(&self.counters, no_turn.reason(), detail).retry_after(RETRY)
        })?;
        Ok(Job { turn, limit })
    }

    fn enter(&self, slots: &Arc<Slots>) -> Entered {
        let queue = Queue {
            len: MAX_WAITING,
            max_wait: nanos(MAX_JOB_WAIT),
            newest_first: Some(false),
            has_begun: false,
        };
        slots.enter(&SlotAsk::new(None, 1, self.flow), &queue)
    }
}

/// The right to a blocking thread.
pub(super) struct Job {
    turn: Permit,
    limit: u64,
}

impl Job {
    /// If this is dropped, `work` finds its effort spent.
    pub(super) async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce(&Effort) -> T + Send + 'static,
    ) -> T {
        let waiter = Arc::new(());
        let (effort, turn) = (
            Effort::new(self.limit, Some(Arc::downgrade(&waiter))),
            self.turn,
        );
        let span = tracing::Span::current();
        let job = spawn_blocking(move || {
            let _turn = turn;
            span.in_scope(|| work(&effort))
        });
        match job.await.map_err(|error| error.try_into_panic()) {
            Ok(output) => output,
            Err(Ok(panic)) => resume_unwind(panic),
            // The runtime is shutting down.
            Err(Err(_)) => pending().await,
        }
    }
}
