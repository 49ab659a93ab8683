//! Everything under the lock of the slots, and how a request takes them and gives them back.

use super::claim::{ClaimId, Claims, List, Status};
use super::keys::Keys;
use super::share::Shares;
use super::stalls::Stalled;
use super::{Capacity, NoSlot, Queue, Side, SlotAsk, Wakers, Whose};
use crate::algorithm::fair_queue::Shared;
use crate::algorithm::{Clock, DEFAULT_MAX_KEYS, Histogram, Levels, Nanos, Now};

#[derive(Debug)]
pub(super) struct State {
    pub capacity: Capacity,
    pub max_keys: usize,
    pub clock: Clock,
    pub keys: Keys,
    pub claims: Claims,
    pub stalled: Stalled,
    pub sharing: Shares,
    pub shared: Shared,
    /// The waiters of all keys.
    pub queued: usize,
    pub holds: Histogram,
    pub levels: Option<Box<Levels>>,
    /// About what the last few requests held their slots for.
    pub usual_hold: Nanos,
}

/// How [`State::enter`] went.
pub(super) enum Entry {
    Running(ClaimId),
    Waiting(ClaimId),
    Refused(NoSlot),
    NoRoomForKey,
}

impl Whose {
    pub(super) fn key(self) -> Option<u64> {
        match self {
            Self::Key(key) => Some(key),
            Self::All | Self::FurtherKeys => None,
        }
    }
}

impl Shared {
    #[inline]
    pub(super) fn slots_for(self, cost: u64) -> u64 {
        match self {
            Self::Time => cost,
            Self::Size => 1,
        }
    }
}

impl State {
    pub(super) fn new(capacity: Capacity, shared: Shared, clock: Clock) -> Self {
        Self {
            capacity,
            max_keys: DEFAULT_MAX_KEYS,
            clock,
            keys: Keys::new(capacity),
            claims: Claims::default(),
            stalled: Stalled::default(),
            sharing: Shares::default(),
            shared,
            queued: 0,
            holds: Histogram::default(),
            levels: None,
            usual_hold: 0,
        }
    }

    #[inline]
    pub(super) fn enter(
        &mut self,
        ask: &SlotAsk,
        queue: &Queue,
        now: &mut Now,
        wakers: &mut Wakers,
    ) -> Entry {
        if let Some(why) = self.hopeless(ask) {
            return Entry::Refused(why);
        }
        let (key, slots) = (ask.whose.key(), self.shared.slots_for(ask.cost));
        if key.is_some_and(|key| !self.keys.open(key, self.capacity, self.max_keys)) {
            return Entry::NoRoomForKey;
        }
        let id = self.claims.add(key, ask);
        let key_state = self.keys.of(key);
        key_state.claims += 1;
        key_state.plan = ask.plan;
        let has_room = !key_state.has_waiters() && key_state.fits(slots, &self.capacity);
        let is_shared = ask.flow.key.is_some() || queue.serves_newest_first(ask.flow);
        let shares_time = queue.len > 0 && is_shared && self.shared == Shared::Time;
        let now = self.clock.at(now);
        if ask.is_sampled {
            self.levels
                .get_or_insert_with(|| Box::new(Levels::new(now)));
        }
        let is_kept_out = shares_time && has_room && self.keeps_out(key, ask, now);
        if (!has_room || is_kept_out)
            && let Some(entry) = self.enqueue(id, queue, is_kept_out, wakers)
        {
            return entry;
        }
        self.occupy(id, shares_time && key.is_none(), now);
        let claim = &mut self.claims[id];
        claim.is_whole = true;
        // A key's own queue is made only when it is needed, since that allocates.
        if shares_time
            && key.is_some()
            && let Some(fair_queue) = &mut self.keys.of(key).fair_queue
        {
            claim.served = Some(fair_queue.start(ask.flow, ask.cost, now, now));
        }
        Entry::Running(id)
    }

    /// Whether the free slots are kept for cheaper requests than this.
    #[inline]
    fn keeps_out(&mut self, key: Option<u64>, ask: &SlotAsk, now: Nanos) -> bool {
        let key_state = self.keys.of(key);
        let limit = key_state.divided(&self.capacity);
        if ask.flow.is_large || key_state.long_requests().is_some() {
            key_state.open_queue(self.shared);
        }
        let fair_queue = key_state.updated_queue();
        if !fair_queue.is_some_and(|it| it.may_keep_out(ask.flow, ask.cost, limit, now)) {
            return false;
        }
        self.open_accounts(now);
        let fair_queue = self.keys.of(key).open_queue(self.shared);
        fair_queue.keeps_out(ask.flow, ask.cost, limit, now)
    }

    pub(super) fn vacate_stalled(&mut self, id: ClaimId) {
        self.claims[id].is_whole = false;
        self.vacate(id);
    }

    /// With `is_unopposed`, the fair queue is not told yet; see [`open_accounts`](Self::open_accounts).
    #[inline]
    pub(super) fn occupy(&mut self, id: ClaimId, is_unopposed: bool, now: Nanos) {
        let list = if is_unopposed {
            List::Unopposed
        } else {
            List::Usual
        };
        let claim = self.claims.list(id, list, now);
        let (key, slots) = (claim.key, self.shared.slots_for(claim.cost));
        claim.status = Status::Running;
        let is_back = claim.held.is_some();
        let is_adaptive = matches!(self.capacity, Capacity::Adaptive(_));
        if is_adaptive && self.start_if_expensive(id) {
            return;
        }
        let key_state = self.keys.of(key);
        key_state.used += slots;
        if let Some(levels) = self.levels.as_mut().filter(|_| !is_back) {
            levels.add(key_state.used);
        }
        if let Some(controller) = &mut key_state.controller {
            controller.saw_in_flight(key_state.used);
        }
    }

    /// Who has which slots matters only once someone waits, so the fair queue is told then.
    pub(super) fn open_accounts(&mut self, now: Nanos) {
        while let Some(claim) = self.claims.oppose_one() {
            let fair_queue = self.keys.common.open_queue(self.shared);
            claim.served = Some(fair_queue.start(claim.flow, claim.cost, claim.since, now));
        }
    }

    /// Takes back the request's slots or its place in the queue. It does not dispatch.
    #[inline]
    pub(super) fn vacate(&mut self, id: ClaimId) {
        let idle_since = self.claims[id].stall.unread_at_no_loss_since();
        self.unfile_stall(id);
        let list = self.claims.unlist(id);
        let claim = &mut self.claims[id];
        let key_state = self.keys.of(claim.key);
        match std::mem::take(&mut claim.status) {
            Status::Running => {
                let is_expensive = std::mem::take(&mut claim.is_expensive);
                if list != Some(List::SetAside) && !is_expensive {
                    key_state.used -= self.shared.slots_for(claim.cost);
                } else if let Some(long_requests) = key_state.long_requests() {
                    long_requests.end(claim.cost);
                }
                let now = self.clock.now();
                *claim.held.get_or_insert(0) += now.saturating_sub(claim.since);
                let end = idle_since
                    .filter(|_| !key_state.has_waiters())
                    .unwrap_or(now);
                if let Some(served) = claim.served.take() {
                    key_state
                        .open_queue(self.shared)
                        .finish(&served, claim.is_whole, end);
                } else if list == Some(List::Unopposed) && claim.is_whole {
                    let fair_queue = key_state.open_queue(self.shared);
                    fair_queue.note_unopposed(claim.flow, claim.cost, claim.since, end);
                }
            }
            Status::Waiting(ticket) => {
                key_state
                    .open_queue(self.shared)
                    .remove(ticket, self.clock.now());
                self.queued -= 1;
            }
            Status::Out => {}
        }
    }

    /// One owner of the claim lets go. The last frees it.
    #[inline]
    pub(super) fn release(&mut self, id: ClaimId, wakers: &mut Wakers) {
        let claim = &mut self.claims[id];
        claim.owners -= 1;
        if claim.owners > 0 {
            if claim.owners == claim.pins {
                // The client is gone, and what is left is work.
                self.resume(id, Side::Read);
            }
            return self.file_stall(id, wakers);
        }
        let key = claim.key;
        self.vacate(id);
        if let Some(held) = self.claims[id].held {
            self.holds.add(held);
            self.usual_hold = self.usual_hold - self.usual_hold / 16 + held / 16;
        }
        self.claims.remove(id, wakers);
        self.keys.of(key).claims -= 1;
        self.dispatch(key, wakers);
        if let Some(key) = key {
            self.keys.close_if_idle(key, self.max_keys);
        }
    }

    #[inline]
    pub(super) fn hopeless(&self, ask: &SlotAsk) -> Option<NoSlot> {
        let planned = ask.plan.map(|slots| Capacity::Fixed(slots.into()));
        match planned.unwrap_or(self.capacity) {
            Capacity::Fixed(0) => Some(NoSlot::Full),
            // Each of the further keys fits by itself, so together they run alone.
            Capacity::Fixed(limit)
                if self.shared.slots_for(ask.cost) > limit && ask.whose != Whose::FurtherKeys =>
            {
                Some(NoSlot::NeverFits(limit))
            }
            _ => None,
        }
    }
}
