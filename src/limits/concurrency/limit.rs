//! A limit's slots, and its options.

use std::hash::Hash;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::algorithm::{Capacity, Percentiles, Queue, Slots, digest};
use crate::limits::store::{OnFailure, SharedStore};
use crate::middleware::options::{Advice, Counters, SlotAdvice, Stats};
use crate::rejection::Unit;

/// A limit's slots, and the options with which one layer, or one version of a policy, gives them.
#[derive(Clone, Debug)]
pub(crate) struct SlotLimit {
    pub slots: Arc<Slots>,
    pub counters: Arc<Counters>,
    pub(super) unit: Unit,
    rank: Arc<OnceLock<Rank>>,
    pub queue: Queue,
    pub release_at_head: bool,
    pub store: Option<Arc<dyn SharedStore>>,
    /// `None` is that of the store.
    pub on_failure: Option<OnFailure>,
}

/// A limit's place in the order in which slots are taken. It is fixed for the limit's life, and
/// follows from what the limit is, not from its name or from how it was listed.
#[derive(Clone, Copy, Debug)]
pub(super) struct Rank {
    /// A limit on some requests goes before one on all, and a tight one before a roomy one: whoever
    /// waits for the narrow one then takes nothing of the wide one.
    pub scope: (bool, u64),
    /// A digest of the other settings.
    pub settings: u64,
    /// Orders only limits that are alike in all else.
    pub number: u64,
}

impl SlotLimit {
    pub(crate) fn new(capacity: Capacity, unit: Unit, counters: Arc<Counters>) -> Self {
        Self {
            slots: Slots::new(capacity, counters.clock),
            counters,
            unit,
            rank: Arc::default(),
            queue: Queue::default(),
            release_at_head: false,
            store: None,
            on_failure: None,
        }
    }

    pub(crate) fn set_capacity(&self, capacity: Capacity) {
        self.slots.set_capacity(capacity);
        self.follow_store();
    }

    /// Has the slots shared through this clone's store, or through none.
    pub(crate) fn follow_store(&self) {
        let is_fixed = matches!(self.slots.capacity(), Capacity::Fixed(_));
        if self.store.is_some() && !is_fixed {
            self.counters.warn_once("an adaptive limit is each instance's own, so it is not shared: give it a fixed number of slots");
        }
        let store = self.store.as_ref().filter(|_| is_fixed);
        self.slots.share_through(store.map(number_of));
    }

    /// Fixes the rank, if this is the first call. `settings` has no name in it.
    pub(crate) fn fix_rank<T: Hash>(&self, applies_to_all: bool, settings: impl FnOnce() -> T) {
        static RANKED: AtomicU64 = AtomicU64::new(0);
        self.rank.get_or_init(|| {
            // An adaptive limit goes last, directly around the work.
            let capacity = self.slots.capacity();
            let size = match capacity {
                Capacity::Fixed(slots) => slots,
                Capacity::Adaptive(_) => u64::MAX,
            };
            let own = (format!("{capacity:?}"), self.unit.plural());
            Rank {
                scope: (applies_to_all, size),
                settings: digest(&((own, self.queue, self.release_at_head), settings())),
                number: RANKED.fetch_add(1, Relaxed),
            }
        });
    }

    pub(super) fn rank(&self) -> &Rank {
        self.rank
            .get()
            .expect("a limit is ranked before it gets requests")
    }

    pub(crate) fn warn_of_mistakes(&self) {
        if self.queue.len == 0 && self.queue.newest_first == Some(true) {
            self.counters
                .warn_once("`newest_first` does nothing, since nothing waits: add a `queue`");
        }
        let times_body = matches!(self.slots.capacity(), Capacity::Adaptive(it) if it.times_body);
        if self.release_at_head && times_body {
            self.counters.warn_once(
                "`time_body` does nothing, since slots end at the head: drop `release_at_head`",
            );
        }
    }

    /// What an adaptive limit learns of requests that it does not hold back is far off.
    #[inline]
    pub(super) fn cannot_tell(&self) -> bool {
        self.counters.watches()
            && matches!(self.slots.capacity(), Capacity::Adaptive(it) if it.can_move())
    }

    pub(crate) fn add_advice(&self, advice: &mut Advice) {
        let Some(levels) = self.slots.levels() else {
            return;
        };
        let steps = Vec::from_iter(self.counters.stats().waits());
        let waits = steps.last().map_or(0, |(_, count)| *count);
        let nth_wait = |nth| match steps.iter().find(|(_, count)| *count > nth) {
            Some((end, _)) if *end < Duration::MAX => end.as_secs_f64(),
            _ => f64::INFINITY,
        };
        advice.slots.push(SlotAdvice {
            unit: self.unit.name(),
            sampled_for: Duration::from_nanos(
                self.counters.clock.now().saturating_sub(levels.since),
            ),
            requests: levels.requests(),
            used: levels.spread(),
            waits,
            wait_seconds: Percentiles::of(waits, nth_wait),
        });
    }

    pub(crate) fn add_gauges(&self, stats: &mut Stats) {
        let gauges = self.slots.gauges();
        stats.in_flight = stats.in_flight.max(gauges.in_flight);
        stats.keys = stats.keys.max(gauges.keys as u64);
        stats.overloaded |= gauges.is_overloaded;
        if stats.concurrency.is_none() && !self.cannot_tell() {
            stats.concurrency = Some(gauges.limit);
            (stats.slot_times, stats.slot_time) = (gauges.holds, gauges.holds.sum());
        }
        stats.set_holders(gauges.holders);
    }
}

pub(super) fn number_of(store: &Arc<dyn SharedStore>) -> usize {
    Arc::as_ptr(store).addr()
}
