//! Steers the number of a limit's slots by the engine's signs.
//!
//! They start at what the engine's threads allow. Each second in which the engine is strained halves
//! them, down to a floor. After a quiet while they grow back, by a tenth each second.
//!
//! The signs are a 429 or 503, a 429 of one item in a bulk, a shard that has refused a search, and the nodes' own
//! counts of refusals. A compressed answer is not looked into. A high heap also strains searches, and a queue for write
//! threads large writes. An engine that reports no threads keeps eight slots for searches and eight for writes.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::algorithm::{Capacity, Lock};
use crate::limits::concurrency::SlotLimit;
use crate::middleware::options::Counters;
use crate::rejection::Unit;

/// Stands for no limit.
pub(super) const AMPLE: u64 = 10_000;
const STEP: Duration = Duration::from_millis(900);
const QUIET: Duration = Duration::from_secs(10);
const IDLE: Duration = Duration::from_secs(5);
const MAX_STRETCH: u64 = 4;

pub(super) struct Throttle {
    pub limit: SlotLimit,
    state: Lock<State>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Range {
    pub usual: u64,
    pub floor: u64,
}

struct State {
    range: Range,
    slots: u64,
    strained: Option<Instant>,
    grown: Option<Instant>,
    idle_since: Option<Instant>,
}

impl Throttle {
    /// A request takes the slots of the lower `rank` first.
    pub(super) fn new(counters: Arc<Counters>, rank: u64) -> Self {
        let limit = SlotLimit::new(Capacity::Fixed(rank), Unit::Requests, counters);
        limit.fix_rank(true, || ());
        let state = Lock::new(State {
            range: Range {
                usual: rank,
                floor: rank,
            },
            slots: rank,
            strained: None,
            grown: None,
            idle_since: None,
        });
        Self { limit, state }
    }

    pub(super) fn set_range(&self, range: Range) {
        self.change(|state| {
            let old = std::mem::replace(&mut state.range, range);
            if old != range {
                state.slots = match state.slots < old.usual {
                    true => state.slots.max(range.floor).min(range.usual),
                    false => range.usual,
                };
            }
        });
    }

    pub(super) fn strain(&self) {
        self.change(|state| {
            if has_passed(state.strained, STEP) {
                // Slots that are not in use make no difference to the engine.
                let Range { usual, floor } = state.range;
                let in_use = self
                    .limit
                    .slots
                    .gauges()
                    .in_flight
                    .max(usual.min(floor * 2));
                let half = state.slots.min(usual).min(in_use) / 2;
                (state.slots, state.strained) = (half.max(floor), Some(Instant::now()));
            }
        });
    }

    /// `at_work` is the engine's threads that are busy, if slots may stretch beyond their usual
    /// number. They do once most requests have only waited for a while, as for the network or a refresh.
    pub(super) fn tick(&self, at_work: Option<u64>) {
        self.change(|state| {
            let (usual, in_flight) = (state.range.usual, self.limit.slots.gauges().in_flight);
            let is_full = self.limit.counters.stats().queued > 0;
            let is_idle = at_work.is_some_and(|busy| busy < in_flight.min(usual).div_ceil(2));
            state.idle_since =
                (is_full && is_idle).then(|| state.idle_since.unwrap_or_else(Instant::now));
            if !(has_passed(state.strained, QUIET) && has_passed(state.grown, STEP)) {
                return;
            }
            let goal = match (state.idle_since, at_work) {
                (Some(since), _) if since.elapsed() >= IDLE => usual * MAX_STRETCH,
                (_, Some(busy)) if busy < usual => state.slots.max(usual),
                _ => usual,
            };
            state.slots = goal.min(state.slots + state.slots.div_ceil(10));
            state.grown = Some(Instant::now());
        });
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        self.limit.set_capacity(Capacity::Fixed(state.slots));
    }
}

fn has_passed(since: Option<Instant>, time: Duration) -> bool {
    since.is_none_or(|since| since.elapsed() >= time)
}
