//! Gives requests slots, or a bounded wait for one.

use std::fmt;
use std::hash::Hash;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::gate::decision::{Occupancy, Occupied, Rank, SlotReply, SlotSource, Stages, Taken};
use crate::gate::limit::{Ledger, Refusal, Stats};
use crate::limiter::{Capacity, Entered, NoSlot, Place, SlotAsk, Slots, deadline_after, digest};
use crate::rejection::{Reason, Unit};

const MIN_RETRY: Duration = Duration::from_secs(1);

/// A limit's slots, which clones share, and the terms on which this clone gives them.
#[derive(Clone, Debug)]
pub(crate) struct SlotLimit {
    pub lanes: Arc<Slots>,
    shared: Arc<Shared>,
    pub max_wait: Duration,
    pub release_at_head: bool,
}

#[derive(Debug)]
struct Shared {
    ledger: Arc<Ledger>,
    unit: Unit,
    rank: OnceLock<Rank>,
    adaptive: AtomicBool,
    /// The latest wait in the queue, as the estimate for `Retry-After`.
    last_wait: AtomicU64,
}

impl SlotLimit {
    pub(crate) fn new(capacity: Capacity, unit: Unit, ledger: Arc<Ledger>) -> Self {
        Self {
            lanes: Slots::new(capacity),
            shared: Arc::new(Shared {
                ledger,
                unit,
                rank: OnceLock::new(),
                adaptive: matches!(capacity, Capacity::Adaptive(_)).into(),
                last_wait: AtomicU64::new(0),
            }),
            max_wait: Duration::ZERO,
            release_at_head: false,
        }
    }

    pub(crate) fn set_capacity(&self, capacity: Capacity) {
        let adaptive = matches!(capacity, Capacity::Adaptive(_));
        self.shared.adaptive.store(adaptive, Relaxed);
        self.lanes.set_capacity(capacity);
    }

    /// Fixes the rank, if this is the first call. `settings` has no name in it.
    pub(crate) fn fix_rank<T: Hash>(&self, applies_to_all: bool, settings: impl FnOnce() -> T) {
        self.shared.rank.get_or_init(|| {
            // An adaptive limit goes last, directly around the work.
            let (capacity, queue_len) = self.lanes.settings();
            let size = match capacity {
                Capacity::Fixed(slots) => slots,
                Capacity::Adaptive(_) => u64::MAX,
            };
            let own = (format!("{capacity:?}"), self.shared.unit.plural());
            let own = (own, queue_len, self.max_wait, self.release_at_head);
            Rank::new(applies_to_all, size, digest(&(own, settings())))
        });
    }

    pub(crate) fn add_gauges(&self, stats: &mut Stats) {
        let gauges = self.lanes.gauges();
        stats.in_flight = stats.in_flight.max(gauges.in_flight);
        stats.keys = stats.keys.max(gauges.keys as u64);
        stats.concurrency.get_or_insert(gauges.limit);
    }

    #[inline]
    fn occupancy(&self, occupied: Occupied) -> Occupancy {
        let shared = &*self.shared;
        let timed_by = shared.adaptive.load(Relaxed).then_some(shared.ledger.clock);
        Occupancy::new(occupied, timed_by, self.release_at_head)
    }

    #[cold]
    fn wait(&self, place: Place, max_wait: Duration) -> SlotReply {
        let (limit, deadline) = (self.clone(), deadline_after(max_wait));
        let queued = self.shared.ledger.queue();
        SlotReply::Wait(Box::pin(async move {
            let in_time = tokio::time::timeout_at(deadline, place);
            let outcome = queued.until(in_time).await?;
            limit.shared.last_wait.store(queued.waited(), Relaxed);
            let (reason, why) = match outcome {
                Ok(Some(permit)) => return Ok(Some(limit.occupancy(Occupied::Slots(permit)))),
                Ok(None) => (Reason::QueueFull, "this key has the most waiting"),
                Err(_) => (Reason::QueueTimeout, "none came free in time"),
            };
            let detail = format_args!("has no free slot, and {why}");
            let rejection = queued.ledger().refuse(limit.busy(reason, &detail));
            rejection.map_or(Ok(None), Err)
        }))
    }

    fn busy<'a>(&self, reason: Reason, detail: &'a dyn fmt::Display) -> Refusal<'a> {
        let estimate = Duration::from_nanos(self.shared.last_wait.load(Relaxed));
        Refusal::new(reason, detail).retry_after(estimate.max(MIN_RETRY))
    }

    #[cold]
    fn refuse(&self, stages: &mut Stages<'_, '_>, why: NoSlot, cost: u64) {
        let Shared { ledger, unit, .. } = &*self.shared;
        match why {
            NoSlot::Full => {
                let detail = "has no free slot, and there is no room to wait";
                stages.refuse(ledger, self.busy(Reason::QueueFull, &detail));
            }
            NoSlot::NeverFits(limit) => {
                let unit = unit.plural();
                let detail = format_args!(
                    "allows at most {limit} {unit} at once and this counts as {cost}; split the request"
                );
                stages.refuse(ledger, Refusal::new(Reason::CostExceedsBurst, &detail));
            }
        }
    }
}

impl SlotSource for SlotLimit {
    fn rank(&self) -> Rank {
        let rank = self.shared.rank.get();
        *rank.expect("a limit is ranked before it gets requests")
    }

    fn foresee(&self, stages: &mut Stages<'_, '_>, ask: SlotAsk, now: bool) {
        if self.shared.ledger.watches() || !(now || ask.cost > 1) {
            return;
        }
        match self.lanes.foresee(ask) {
            Some(NoSlot::Full) if !now => {}
            Some(why) => self.refuse(stages, why, ask.cost),
            None => {}
        }
    }

    fn take(&self, stages: &mut Stages<'_, '_>, ask: SlotAsk, waited: Duration) -> SlotReply {
        let occupied = match self.lanes.enter(ask) {
            Entered::In(permit) => Occupied::Slots(permit),
            Entered::Queued(place) if self.shared.ledger.watches() => {
                Occupied::Place(Box::new(place))
            }
            Entered::Queued(place) => {
                return self.wait(place, self.max_wait.saturating_sub(waited));
            }
            Entered::Refused(why) => {
                self.refuse(stages, why, ask.cost);
                return SlotReply::Done;
            }
            Entered::NoRoomForKey => return SlotReply::NoRoomForKey,
        };
        stages.keep(Taken::Slots(self.occupancy(occupied)));
        SlotReply::Done
    }

    fn boxed(&self) -> Box<dyn SlotSource> {
        Box::new(self.clone())
    }
}
