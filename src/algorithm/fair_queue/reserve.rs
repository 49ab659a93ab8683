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
        if self.flows.is_empty() && !flow.is_large {
            return false;
        }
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
        &self,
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
            None => {
                flow.is_large || (used > limit.div_ceil(2) && self.costs.is_cheap_use_live(now))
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
        let mut held = None;
        self.edit(id, now, |edit| {
            let standing = rules.standing(edit.costs, id, edit.flow, edit.parent, now);
            held = (standing != Standing::Cheap)
                .then(|| HeldBack::of(id, edit.flow, standing == Standing::Expensive, size));
        });
        held.is_some_and(|held| self.is_beyond(held, limit, (1, flow.weight), now))
    }

    /// Whether the request would take what is kept from it. `weights` are a cheap key's and its own.
    pub(super) fn is_beyond(
        &mut self,
        held: HeldBack,
        limit: u64,
        weights: (u32, u32),
        now: Nanos,
    ) -> bool {
        let (taken, room) = match self.own_room {
            Some(room) if held.is_expensive => return room.is_full,
            Some(room) => (self.slots_used, room.for_trials(limit)),
            None if held.is_expensive && held.is_proved => (
                self.expensive_running,
                limit - self.reserve(held, limit, weights, now),
            ),
            // Others may be about to turn out the same, so all that runs counts.
            None if self.slots_used > held.running && self.costs.is_cheap_use_live(now) => {
                (self.slots_used, limit.div_ceil(2))
            }
            None if held.is_expensive => (
                self.expensive_running,
                limit - self.reserve(held, limit, weights, now),
            ),
            None => return false,
        };
        taken > 0 && taken.saturating_add(held.size) > room
    }

    /// No small request has to show up first to keep a slot from large ones.
    fn reserve(&mut self, held: HeldBack, limit: u64, (cheap, own): (u32, u32), now: Nanos) -> u64 {
        let their_share =
            limit.saturating_mul(cheap.into()) / (u64::from(cheap) + u64::from(own)).max(1);
        let needed = self.costs.reserve(now).max(held.is_large.into());
        needed.min(limit / 2).min(their_share.max(1))
    }
}

/// The next request of a key that is not cheap.
#[derive(Clone, Copy)]
pub(super) struct HeldBack {
    size: u64,
    is_large: bool,
    is_expensive: bool,
    /// It is more than a suspicion.
    is_proved: bool,
    /// What its key has already.
    running: u64,
}

impl HeldBack {
    pub(super) fn of(id: FlowId, flow: &FlowState, is_expensive: bool, size: u64) -> Self {
        Self {
            size,
            is_large: id.is_large,
            is_expensive,
            is_proved: id.is_large || flow.costs.is_known() || !flow.is_running(),
            running: flow.account.running,
        }
    }
}
