//! Gives requests slots, or a bounded wait for one.

use std::fmt;
use std::future::poll_fn;
use std::hash::Hash;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::shared::{FleetSlots, number_of};
use crate::algorithm::{
    Capacity, Entered, NoSlot, Now, Permit, Queue, SlotAsk, Slots, Whose, deadline_after, digest,
};
use crate::limits::store::{OnFailure, SharedStore};
use crate::middleware::decision::{
    NoRoomForKey, Occupancy, Rank, SlotSource, Stages, Step, Timing, Usage,
};
use crate::middleware::options::{Counters, Refusal, Stats};
use crate::rejection::{Reason, Unit};

/// With no queue, there is no pace to go by.
const UNQUEUED_RETRY: Duration = Duration::from_secs(1);

/// With no queue, a request waits only for the store's answer, which its own timeout bounds.
const STORE_WAIT: Duration = Duration::from_secs(60);

/// A limit's slots, which clones share, and the terms on which this clone gives them.
#[derive(Clone, Debug)]
pub(crate) struct SlotLimit {
    pub keys: Arc<Slots>,
    shared: Arc<Shared>,
    pub queue: Queue,
    pub release_at_head: bool,
    pub store: Option<Arc<dyn SharedStore>>,
}

#[derive(Debug)]
struct Shared {
    counters: Arc<Counters>,
    unit: Unit,
    rank: OnceLock<Rank>,
    /// A [`Timing`] in bits, so that reading it takes no lock.
    timing: AtomicU8,
}

const TIMED: u8 = 1;
const TO_BODY_END: u8 = 2;
const HEEDS_OVERLOAD: u8 = 4;

impl SlotLimit {
    pub(crate) fn new(capacity: Capacity, unit: Unit, counters: Arc<Counters>) -> Self {
        let limit = Self {
            keys: Slots::new(capacity, counters.clock),
            shared: Arc::new(Shared {
                counters,
                unit,
                rank: OnceLock::new(),
                timing: AtomicU8::new(0),
            }),
            queue: Queue::default(),
            release_at_head: false,
            store: None,
        };
        limit.set_capacity(capacity);
        limit
    }

    pub(crate) fn set_capacity(&self, capacity: Capacity) {
        let timing = match capacity {
            Capacity::Fixed(_) => 0,
            Capacity::Adaptive(it) => {
                TIMED
                    + u8::from(it.times_body) * TO_BODY_END
                    + u8::from(it.heeds_overload) * HEEDS_OVERLOAD
            }
        };
        self.shared.timing.store(timing, Relaxed);
        self.keys.set_capacity(capacity);
        self.follow_store();
    }

    /// Has the slots shared through this clone's store, or through none.
    pub(crate) fn follow_store(&self) {
        let is_fixed = self.shared.timing.load(Relaxed) == 0;
        if self.store.is_some() && !is_fixed {
            self.shared.counters.warn_once("an adaptive limit is each instance's own, so it is not shared: give it a fixed number of slots");
        }
        let store = self.store.as_ref().filter(|_| is_fixed);
        self.keys.share_through(store.map(number_of));
    }

    /// `key` has the bytes of the request's key, if there is a store.
    #[inline(always)]
    pub(crate) fn want<'a>(&'a self, stages: &mut Stages<'a, '_>, ask: &SlotAsk, key: &[u8]) {
        match &self.store {
            None => stages.want_slots(self, ask),
            Some(store) => self.want_of_fleet(stages, ask, store, key),
        }
    }

    #[inline(never)]
    fn want_of_fleet(
        &self,
        stages: &mut Stages<'_, '_>,
        ask: &SlotAsk,
        store: &Arc<dyn SharedStore>,
        key: &[u8],
    ) {
        let (limit, store, key) = (self.clone(), store.clone(), key.to_vec());
        stages.want_slots_of(Box::new(FleetSlots { limit, store, key }), ask);
    }

    pub(super) fn unit(&self) -> Unit {
        self.shared.unit
    }

    /// Fixes the rank, if this is the first call. `settings` has no name in it.
    pub(crate) fn fix_rank<T: Hash>(&self, applies_to_all: bool, settings: impl FnOnce() -> T) {
        self.shared.rank.get_or_init(|| {
            // An adaptive limit goes last, directly around the work.
            let capacity = self.keys.capacity();
            let size = match capacity {
                Capacity::Fixed(slots) => slots,
                Capacity::Adaptive(_) => u64::MAX,
            };
            let own = (format!("{capacity:?}"), self.shared.unit.plural());
            let own = (own, self.queue, self.release_at_head);
            Rank::new(applies_to_all, size, digest(&(own, settings())))
        });
    }

    pub(super) fn warn_of_mistakes(&self) {
        let counters = &self.shared.counters;
        if self.queue.len == 0 && self.queue.newest_first == Some(true) {
            counters.warn_once("`newest_first` does nothing, since nothing waits: add a `queue`");
        }
        if self.release_at_head && self.shared.timing.load(Relaxed) & TO_BODY_END != 0 {
            counters.warn_once(
                "`time_body` does nothing, since slots end at the head: drop `release_at_head`",
            );
        }
    }

    pub(crate) fn add_gauges(&self, stats: &mut Stats) {
        let gauges = self.keys.gauges();
        stats.in_flight = stats.in_flight.max(gauges.in_flight);
        stats.keys = stats.keys.max(gauges.keys as u64);
        stats.concurrency.get_or_insert(gauges.limit);
        stats.set_holders(gauges.holders);
    }

    /// [`SlotSource::take`], where `enter` puts the request in its key.
    #[inline(always)]
    pub(super) fn take_by(
        &self,
        stages: &mut Stages<'_, '_>,
        ask: &SlotAsk,
        waited: Duration,
        enter: impl FnOnce(&mut Now) -> Entered,
    ) -> Result<(), NoRoomForKey> {
        let counters = &self.shared.counters;
        // It may have come on while the request waited for another limit, or for its body.
        if counters.switch.is_on() {
            stages.reject(counters, Refusal::blocked());
            return Ok(());
        }
        if ask.whose == Whose::FurtherKeys {
            counters.count_beyond_max_keys();
        }
        // With no queue, only the store's answer tells whether it would be refused.
        let awaits_store = || self.store.is_some() && self.queue.len == 0;
        match enter(stages.now()) {
            Entered::In(permit) => self.keep(stages, permit),
            Entered::Queued(place) if !counters.watches() || awaits_store() => {
                self.wait(stages, place, ask.whose, waited)
            }
            Entered::Queued(place) => self.keep(stages, place),
            Entered::Refused(why) => self.refuse(stages, why, ask),
            Entered::NoRoomForKey => return Err(NoRoomForKey),
        }
        Ok(())
    }

    #[inline(always)]
    fn keep(&self, stages: &mut Stages<'_, '_>, permit: Permit) {
        let bits = self.shared.timing.load(Relaxed);
        let usage = Usage {
            timing: (bits != 0).then_some(Timing {
                to_body_end: bits & TO_BODY_END != 0,
                heeds_overload: bits & HEEDS_OVERLOAD != 0,
            }),
            release_at_head: self.release_at_head,
        };
        let can_lose = !self.shared.counters.watches();
        stages.keep_slots(Occupancy::new(permit, usage, can_lose));
    }

    #[cold]
    fn wait(&self, stages: &mut Stages<'_, '_>, place: Permit, whose: Whose, waited: Duration) {
        let max_wait = match self.queue.len {
            0 => STORE_WAIT,
            _ => Duration::from_nanos(self.queue.max_wait).saturating_sub(waited),
        };
        let (limit, deadline) = (self.clone(), deadline_after(max_wait));
        stages.wait(&self.shared.counters, async move {
            let (reason, why) = match await_turn(&place, deadline).await {
                Some(true) => return Step::new(move |stages| limit.keep(stages, place)),
                Some(false) if limit.store.is_some() => {
                    (Reason::QueueFull, "there is no room to wait")
                }
                Some(false) => (
                    Reason::QueueFull,
                    "another request has taken this one's place",
                ),
                None => (Reason::QueueTimeout, "none came free in time"),
            };
            drop(place);
            Step::new(move |stages| limit.refuse_busy(stages, whose, reason, &why))
        });
    }

    fn refuse_busy(
        &self,
        stages: &mut Stages<'_, '_>,
        whose: Whose,
        reason: Reason,
        why: &dyn fmt::Display,
    ) {
        if self.store.as_ref().and_then(|store| store.outage()) == Some(OnFailure::Reject) {
            return stages.refuse(&self.shared.counters, Refusal::store_unavailable());
        }
        let retry = match self.keys.next_retry(whose, &self.queue) {
            0 => UNQUEUED_RETRY,
            retry => Duration::from_nanos(retry),
        };
        let whose = match whose {
            Whose::FurtherKeys => {
                " among those that new keys share while its table of keys is full"
            }
            Whose::All | Whose::Key(_) => "",
        };
        let detail = format_args!("has no free slot{whose}, and {why}");
        let refusal = Refusal::new(reason, &detail).retry_after(retry);
        stages.refuse(&self.shared.counters, refusal);
    }

    #[cold]
    fn refuse(&self, stages: &mut Stages<'_, '_>, why: NoSlot, ask: &SlotAsk) {
        match why {
            NoSlot::Full => {
                self.refuse_busy(
                    stages,
                    ask.whose,
                    Reason::QueueFull,
                    &"there is no room to wait",
                );
            }
            NoSlot::NeverFits(limit) => {
                let (unit, cost) = (self.shared.unit.plural(), ask.cost);
                let detail = format_args!(
                    "allows at most {limit} {unit} at once and this counts as {cost}; split the request"
                );
                let refusal = Refusal::new(Reason::CostExceedsBurst, &detail);
                stages.refuse(&self.shared.counters, refusal);
            }
        }
    }
}

/// Whether the place led to slots, or `None` at the deadline.
async fn await_turn(place: &Permit, deadline: Instant) -> Option<bool> {
    loop {
        let check = Instant::now() + place.look_for_stalls();
        match timeout_at(check.min(deadline), poll_fn(|cx| place.poll_turn(cx))).await {
            Err(_) if check < deadline => {}
            turn => return turn.ok(),
        }
    }
}

impl SlotSource for SlotLimit {
    fn rank(&self) -> Rank {
        let rank = self.shared.rank.get();
        *rank.expect("a limit is ranked before it gets requests")
    }

    fn counters(&self) -> &Arc<Counters> {
        &self.shared.counters
    }

    fn foresee(&self, stages: &mut Stages<'_, '_>, ask: &SlotAsk, now: bool) {
        if self.shared.counters.watches() || !(now || ask.cost > 1) {
            return;
        }
        match self.keys.foresee(ask, &self.queue) {
            Some(NoSlot::Full) if !now => {}
            Some(why) => self.refuse(stages, why, ask),
            None => {}
        }
    }

    #[inline]
    fn take(
        &self,
        stages: &mut Stages<'_, '_>,
        ask: &SlotAsk,
        waited: Duration,
    ) -> Result<(), NoRoomForKey> {
        self.take_by(
            stages,
            ask,
            waited,
            #[inline(always)]
            |now| self.keys.enter_at(ask, &self.queue, now),
        )
    }

    fn boxed(&self) -> Box<dyn SlotSource> {
        Box::new(self.clone())
    }
}
