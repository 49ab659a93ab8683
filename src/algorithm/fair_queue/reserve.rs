//! Keeps the last slots for cheap requests. [`costs`](super::costs) says why, and how many.
//!
//! That takes a limit which says what the backend can do. One that is only a guess gives expensive keys
//! an [`OwnRoom`] instead.

use super::costs::Costs;
use super::flow::FlowId;
use super::flow_state::{FlowState, Parent};
use super::{Criticality, FairQueue, Flow, Shared};
use crate::algorithm::Nanos;

/// Keys that are on trial get this part of a limit that is a guess.
const TRIAL_PART: u64 = 3;
/// The long requests in a row after which a parent's new keys are taken to send more of them.
const LONG_TO_DISTRUST: u32 = 4;

/// The room in which expensive keys run, apart from the slots.
#[derive(Clone, Copy, Debug)]
pub(in crate::algorithm) struct OwnRoom {
    /// The age at which a request is set aside.
    pub long: Nanos,
    pub is_full: bool,
    /// The slots of the limit that are meant for long requests.
    pub lent: u64,
}

impl OwnRoom {
    fn for_trials(self, limit: u64) -> u64 {
        limit.saturating_sub(self.lent).div_ceil(TRIAL_PART) + self.lent
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Standing {
    Cheap,
    /// It has a request running, and it is not clear what they cost.
    OnTrial,
    Expensive,
}

#[derive(Clone, Copy)]
pub(super) struct Rules {
    shared: Shared,
    own_room: Option<OwnRoom>,
}

impl Rules {
    #[inline]
    pub(super) fn standing(
        self,
        costs: &Costs,
        id: FlowId,
        flow: &FlowState,
        parent: &Parent,
        now: Nanos,
    ) -> Standing {
        if self.shared != Shared::Time || id.class == Criticality::Critical {
            return Standing::Cheap;
        }
        let looks_expensive = costs.is_expensive(&flow.costs, flow.is_running(), now);
        // Too high a guess lets the backend jam, and then all keys look expensive.
        let is_expensive = match self.own_room {
            None => looks_expensive,
            Some(_) if flow.costs.is_known() => flow.sends_only_long,
            Some(_) => self.distrusts_new_keys(parent),
        };
        if id.is_large || is_expensive {
            Standing::Expensive
        } else if id.key != 0 && flow.is_running() && (looks_expensive || !flow.costs.is_known()) {
            Standing::OnTrial
        } else {
            Standing::Cheap
        }
    }

    #[inline]
    fn distrusts_new_keys(self, parent: &Parent) -> bool {
        self.own_room.is_some() && parent.long_in_a_row >= LONG_TO_DISTRUST
    }
}

impl<W> FairQueue<W> {
    #[inline]
    pub(super) fn rules(&self) -> Rules {
        Rules {
            shared: self.shared,
            own_room: self.own_room,
        }
    }

    /// Whether a request in this flow is expensive, as far as is known.
    #[inline]
    pub(in crate::algorithm) fn is_expensive(&self, flow: Flow) -> bool {
        let of_new_key = || {
            let parent = self.classes[flow.criticality as usize]
                .parents
                .get(&flow.parent);
            let is_suspect =
                flow.is_large || parent.is_some_and(|it| self.rules().distrusts_new_keys(it));
            is_suspect && flow.criticality != Criticality::Critical
        };
        self.flows
            .get(&flow.id())
            .map_or_else(of_new_key, |it| it.is_expensive)
    }

    /// The waiters of keys that are not expensive, and of those that are.
    pub(in crate::algorithm) fn waiting_by_cost(&self) -> (usize, usize) {
        (self.len() - self.expensive_waiting, self.expensive_waiting)
    }

    /// False if a newcomer is sure to be let in. It needs no account of those that run.
    #[inline]
    pub(in crate::algorithm) fn may_keep_out(
        &mut self,
        flow: Flow,
        size: u64,
        limit: u64,
        now: Nanos,
    ) -> bool {
        let used = self.slots_used.saturating_add(size);
        match self.own_room {
            Some(_) if self.is_expensive(flow) => true,
            _ if self.slots_used == 0 => false,
            Some(room) => used > room.for_trials(limit),
            None if flow.is_large => true,
            None => {
                used > limit.div_ceil(2) && used.saturating_add(self.costs.reserve(now)) > limit
            }
        }
    }

    /// Whether a newcomer has to wait though its slots are free.
    pub(in crate::algorithm) fn keeps_out(
        &mut self,
        flow: Flow,
        size: u64,
        limit: u64,
        now: Nanos,
    ) -> bool {
        let (id, rules) = (flow.id(), self.rules());
        let (mut standing, mut is_known) = (Standing::Cheap, false);
        self.edit(id, now, |edit| {
            standing = rules.standing(edit.costs, id, edit.flow, edit.parent, now);
            is_known = edit.flow.costs.is_known();
        });
        let is_expensive = standing == Standing::Expensive;
        let room = self.room_for(id, is_expensive, limit, (1, flow.weight), now);
        standing != Standing::Cheap && self.is_beyond(room, id, (is_expensive, is_known), size)
    }

    /// The slots that a flow which is held back may use; `None` if it runs in a room of its own. No small
    /// request has to show up first to keep one from large ones.
    pub(super) fn room_for(
        &mut self,
        id: FlowId,
        is_expensive: bool,
        limit: u64,
        (cheap_weight, own_weight): (u32, u32),
        now: Nanos,
    ) -> Option<u64> {
        if let Some(room) = self.own_room {
            return (!is_expensive).then(|| room.for_trials(limit));
        }
        let their_share = limit.saturating_mul(cheap_weight.into())
            / (u64::from(cheap_weight) + u64::from(own_weight)).max(1);
        let needed = self.costs.reserve(now).max(id.is_large.into());
        Some(limit - needed.min(limit / 2).min(their_share.max(1)))
    }

    /// Keys that are known to be expensive share `room`. While that is only a suspicion, others may be
    /// about to turn out the same, so all that runs counts.
    pub(super) fn is_beyond(
        &self,
        room: Option<u64>,
        id: FlowId,
        (is_expensive, is_known): (bool, bool),
        size: u64,
    ) -> bool {
        let Some(room) = room else {
            return self.own_room.is_some_and(|it| it.is_full);
        };
        let taken = match is_expensive && (is_known || id.is_large) {
            true => self.expensive_running,
            false => self.slots_used,
        };
        taken > 0 && taken.saturating_add(size) > room
    }
}
