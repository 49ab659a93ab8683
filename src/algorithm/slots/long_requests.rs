//! Keeps long requests out of the count, as far as an adaptive limit says that it can.

use super::claim::{ClaimId, List};
use super::keys::KeyState;
use super::state::State;
use crate::algorithm::Nanos;
use crate::algorithm::adaptive::{LongRequests, Occupancy, Outcome, Ran};

impl KeyState {
    #[inline]
    pub(super) fn long_requests(&mut self) -> Option<&mut LongRequests> {
        self.controller.as_mut()?.long_requests.as_deref_mut()
    }
}

impl State {
    /// A request of an expensive key starts in their own room, if there is one, and takes no slots.
    #[inline]
    pub(super) fn start_if_expensive(&mut self, id: ClaimId) -> bool {
        let claim = &mut self.claims[id];
        let key_state = self.keys.of(claim.key);
        claim.is_expensive = key_state.long_requests().is_some()
            && key_state
                .fair_queue()
                .is_some_and(|it| it.is_expensive(claim.flow));
        if let Some(long_requests) = key_state.long_requests().filter(|_| claim.is_expensive) {
            long_requests.start_expensive(claim.cost);
        }
        claim.is_expensive
    }

    /// Tells an adaptive limit of a request's work. What long ones take says nothing of the usual latency.
    #[inline]
    pub(super) fn report(&mut self, id: ClaimId, took: Nanos, now: Nanos, outcome: Outcome) {
        let claim = &self.claims[id];
        let ran = match (claim.is_expensive, claim.flow.is_large) {
            (true, true) => Ran::Large,
            (true, false) => Ran::Expensive,
            _ if claim.is_set_aside() => Ran::SetAside,
            _ => Ran::Counted,
        };
        let key = claim.key;
        let long_requests = self.keys.of(key).long_requests();
        if long_requests.is_none_or(|it| it.saw(took, now, outcome, ran)) {
            self.keys
                .steer(key, |controller| controller.sample(took, now, outcome));
        }
        self.tend_long_requests(now);
    }

    /// Only the slots of all are ever tended. It does not dispatch.
    #[inline]
    pub(super) fn tend_long_requests(&mut self, now: Nanos) {
        if self
            .keys
            .common
            .long_requests()
            .is_some_and(|it| it.is_due(now))
        {
            self.set_long_requests_aside(now);
        }
    }

    #[cold]
    fn set_long_requests_aside(&mut self, now: Nanos) -> Option<()> {
        let age = self.keys.common.long_requests()?.age();
        // The fair queue has to see whether the keys of these also send usual requests.
        let suspects = self.claims.older_than(now.saturating_sub(age / 4));
        if !suspects.is_empty() {
            self.open_accounts(now);
        }
        let is_jammed = 2 * suspects
            .iter()
            .filter(|id| !self.claims[**id].is_expensive)
            .count() as u64
            > self.keys.common.used;
        let mut stuck = 0;
        for id in suspects {
            let (claim, common) = (&self.claims[id], &mut self.keys.common);
            if now.saturating_sub(claim.since) < age {
                break;
            }
            let long_requests = common.long_requests()?;
            let is_proved = claim.is_expensive || long_requests.has_overtaken(claim.since);
            if !claim.is_expensive {
                if !long_requests.set_aside(claim.cost, claim.since, now) {
                    stuck += claim.cost;
                    continue;
                }
                common.used -= claim.cost;
            }
            self.unfile_stall(id);
            let served = self.claims.move_to(id, List::SetAside).served.take();
            if let (Some(served), Some(fair_queue)) = (served, self.keys.common.updated_queue()) {
                fair_queue.set_aside(&served, is_proved, now);
            }
        }
        let common = &mut self.keys.common;
        let (usual, expensive) = common
            .fair_queue()
            .map_or((0, 0), |it| it.waiting_by_cost());
        let demand = Occupancy {
            counted: common.used,
            stuck,
            is_backed_up: usual as u64 > common.limit(&self.capacity) && !is_jammed,
            has_expensive_waiters: expensive > 0,
        };
        common.controller.as_mut()?.judge_long_requests(demand, now);
        Some(())
    }
}
