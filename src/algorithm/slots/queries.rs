//! What the slots can tell without giving or taking any.

use super::claim::ClaimId;
use super::keys::KeyState;
use super::state::State;
use super::waiting::is_full;
use super::{Gauges, Holding, NoSlot, Queue, SlotAsk, Whose};
use crate::algorithm::Nanos;

/// One in this many.
const TIMED_WHEN_IDLE: u64 = 7;

impl State {
    pub(super) fn foresee(&mut self, ask: &SlotAsk, queue: &Queue) -> Option<NoSlot> {
        let (key, now) = (ask.whose.key(), self.clock.now());
        let refuses = |key_state: &KeyState| {
            let fits = key_state.fits(self.shared.slots_for(ask.cost), &self.capacity);
            (key_state.has_waiters() || !fits)
                && key_state.plan == ask.plan
                && is_full(key_state, self.queued, queue)
                && key_state
                    .fair_queue()
                    .is_none_or(|fair_queue| fair_queue.loser_to(ask.flow, now).is_none())
        };
        let is_full =
            self.keys.find(key).is_some_and(refuses) && self.longest_stalled(key, now).is_none();
        self.hopeless(ask).or(is_full.then_some(NoSlot::Full))
    }

    pub(super) fn is_busy(&self, key: Option<u64>) -> bool {
        self.keys
            .find(key)
            .is_some_and(|key_state| key_state.claims > 0)
    }

    pub(super) fn next_retry(&mut self, whose: Whose, queue: &Queue) -> Nanos {
        let Some(key_state) = self.keys.find_mut(whose.key()) else {
            return 0;
        };
        let waiting = key_state.waiting();
        let limit = key_state.limit(&self.capacity);
        key_state
            .retries
            .next(queue, waiting, limit, self.clock.now())
    }

    pub(super) fn gauges(&self) -> Gauges {
        let (now, common) = (self.clock.now(), &self.keys.common);
        let holders = self.claims.listed().filter_map(|claim| {
            let is_named = claim.holder().is_some() || claim.label.is_some();
            (is_named && !claim.has_ended()).then(|| Holding {
                key: claim.holder(),
                label: claim.label.clone(),
                address: claim.address.address(),
                slots: claim.cost,
                for_how_long: now.saturating_sub(claim.since),
            })
        });
        let ended = self.claims.listed().filter(|claim| claim.has_ended());
        Gauges {
            in_flight: (self.claims.running() - ended.count()) as u64,
            keys: self.keys.len(),
            limit: self.keys.highest_limit(&self.capacity),
            holders: holders.collect(),
            holds: self.holds,
            is_overloaded: common.retries.is_overloaded(common.has_waiters(), now),
        }
    }

    /// On an idle server, most of the newcomers are not timed. That saves an eighth of what
    /// `Limits::automatic` adds to a request.
    #[inline]
    pub(super) fn skips_timing(&self, id: ClaimId) -> bool {
        let common = &self.keys.common;
        let is_alone = common.used == 1 && self.claims.running() == 1 && self.queued == 0;
        is_alone
            && !self.claims[id].is_starting
            && !self.claims.last_number().is_multiple_of(TIMED_WHEN_IDLE)
            && common
                .controller
                .as_ref()
                .is_some_and(|it| it.knows_enough())
    }
}
