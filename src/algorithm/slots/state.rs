//! Everything under the lock of the slots.

use super::claim::{ClaimId, Claims, List, Status};
use super::keys::{KeyState, Keys};
use super::share::Sharing;
use super::stalls::Stalled;
use super::{Capacity, Gauges, Holding, NoSlot, Queue, Side, SlotAsk, Wakers, Whose};
use crate::algorithm::fair_queue::{Shared, Ticket};
use crate::algorithm::{Clock, DEFAULT_MAX_KEYS, Histogram, Levels, MAX_WAITERS, Nanos, Now};

/// One in this many.
const TIMED_WHEN_IDLE: u64 = 7;

#[derive(Debug)]
pub(super) struct State {
    pub capacity: Capacity,
    pub max_keys: usize,
    pub clock: Clock,
    pub keys: Keys,
    pub claims: Claims,
    pub stalled: Stalled,
    pub sharing: Sharing,
    shared: Shared,
    queued: usize,
    holds: Histogram,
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
    fn slots_for(self, cost: u64) -> u64 {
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
            sharing: Sharing::default(),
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

    /// `None` if a request whose client stalls has made room after all.
    #[cold]
    fn enqueue(
        &mut self,
        id: ClaimId,
        queue: &Queue,
        is_kept_out: bool,
        wakers: &mut Wakers,
    ) -> Option<Entry> {
        let now = self.clock.now();
        self.open_accounts(now);
        let claim = &self.claims[id];
        let (key, flow, cost) = (claim.key, claim.flow, claim.cost);
        let key_state = self.keys.of(key);
        // A higher limit would not help those who wait for the room of expensive keys.
        let is_only_capped =
            key_state.fits(cost, &self.capacity) && key_state.long_requests().is_some();
        if !is_only_capped {
            self.keys
                .steer(key, |controller| controller.saw_no_room(now));
        }
        self.dispatch(key, wakers);
        if !is_kept_out && !self.keys.of(key).has_waiters() && self.make_room(key, cost, now) {
            return None;
        }
        let key_state = self.keys.of(key);
        let is_full = is_full(key_state, self.queued, queue);
        let fair_queue = key_state.fair_queue.as_deref_mut().filter(|_| is_full);
        let loser = fair_queue.and_then(|fair_queue| {
            fair_queue.note_full();
            fair_queue.loser_to(flow, now)
        });
        match loser {
            Some(loser) => self.push_out(key, loser, now, wakers),
            None if is_full => {
                self.release(id, wakers);
                return Some(Entry::Refused(NoSlot::Full));
            }
            None => {}
        }
        // Two for each newcomer, so that the queue shrinks and no call takes long.
        for _ in 0..2 {
            if let Some(buried) = self
                .keys
                .of(key)
                .fair_queue()
                .and_then(|fair_queue| fair_queue.buried(flow, now))
            {
                self.push_out(key, buried, now, wakers);
            }
        }
        let key_state = self.keys.of(key);
        if !key_state.has_waiters() {
            key_state.retries.queue_formed(now);
        }
        let fair_queue = key_state.open_queue(self.shared);
        let newest_first = self.shared == Shared::Time && queue.serves_newest_first(flow);
        fair_queue.newest_first = newest_first.then_some(queue.max_wait);
        self.claims[id].status = Status::Waiting(match queue.has_begun {
            true => fair_queue.push_returned(flow, cost, now, id),
            false => fair_queue.push(flow, cost, now, id),
        });
        self.queued += 1;
        // Its turn may come before that of a waiter which is too large or too expensive for the free slots.
        self.dispatch(key, wakers);
        let claim = &mut self.claims[id];
        (claim.is_whole, claim.is_starting) = (claim.status == Status::Running, true);
        Some(match claim.is_whole {
            true => Entry::Running(id),
            false => Entry::Waiting(id),
        })
    }

    pub(super) fn push_out(
        &mut self,
        key: Option<u64>,
        ticket: Ticket,
        now: Nanos,
        wakers: &mut Wakers,
    ) {
        let fair_queue = self.keys.of(key).open_queue(self.shared);
        if let Some((loser, _)) = fair_queue.remove(ticket, now) {
            self.queued -= 1;
            self.claims[loser].status = Status::Out;
            self.claims[loser].wake(wakers);
        }
    }

    /// Queues a request that has lost its slots.
    pub(super) fn come_back(&mut self, id: ClaimId, wakers: &mut Wakers) {
        let now = self.clock.now();
        self.open_accounts(now);
        let claim = &mut self.claims[id];
        let (key, key_state) = (claim.key, self.keys.of(claim.key));
        if !key_state.has_waiters() {
            key_state.retries.queue_formed(now);
        }
        let fair_queue = key_state.open_queue(self.shared);
        claim.status = Status::Waiting(fair_queue.push_returned(claim.flow, claim.cost, now, id));
        self.queued += 1;
        self.dispatch(key, wakers);
    }

    /// Hands the free slots of a key to its waiters.
    #[inline]
    pub(super) fn dispatch(&mut self, key: Option<u64>, wakers: &mut Wakers) {
        if (self.queued > 0) | self.sharing.store.is_some() {
            self.serve_queue(key, wakers);
        }
    }

    fn serve_queue(&mut self, key: Option<u64>, wakers: &mut Wakers) {
        let now = self.clock.now();
        if let Some(share) = &mut self.keys.of(key).share {
            wakers.extend(share.tender.take());
        }
        self.tend_long_requests(now);
        loop {
            let key_state = self.keys.of(key);
            let (limit, divided) = (
                key_state.limit(&self.capacity),
                key_state.divided(&self.capacity),
            );
            let is_hopeless =
                key_state.used > limit || (key_state.used == limit && self.shared == Shared::Size);
            if is_hopeless && self.stalled.is_empty() {
                return;
            }
            let next = key_state
                .updated_queue()
                .and_then(|fair_queue| fair_queue.next(divided, now));
            let Some(next) = next else {
                // Only expensive keys wait, if any. They may be kept out by their own stalled requests.
                match self
                    .longest_stalled(key, now)
                    .filter(|_| self.keys.of(key).has_waiters())
                {
                    Some(stalled) => self.vacate_stalled(stalled),
                    None => return,
                }
                continue;
            };
            if !self.make_room(key, next.size, now) {
                return;
            }
            let key_state = self.keys.of(key);
            key_state.retries.turn_given(now);
            let Some((id, served)) = key_state.open_queue(self.shared).serve(next.ticket, now)
            else {
                return;
            };
            self.queued -= 1;
            self.occupy(id, false, now);
            self.claims[id].served = served;
            self.claims[id].wake(wakers);
        }
    }

    /// Whether a request of this cost fits, once stalled ones have given up their slots.
    fn make_room(&mut self, key: Option<u64>, cost: u64, now: Nanos) -> bool {
        let slots = self.shared.slots_for(cost);
        loop {
            let key_state = self.keys.of(key);
            if key_state.fits(slots, &self.capacity) {
                return true;
            }
            match self.longest_stalled(key, now) {
                Some(stalled) => self.vacate_stalled(stalled),
                None => return false,
            }
        }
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
        let is_adaptive = matches!(self.capacity, Capacity::Adaptive(_));
        if is_adaptive && self.start_if_expensive(id) {
            return;
        }
        let key_state = self.keys.of(key);
        key_state.used += slots;
        if let Some(levels) = &mut self.levels {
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
        let waiting = key_state
            .fair_queue()
            .map_or(0, |fair_queue| fair_queue.len());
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

    /// The waiters of all keys.
    pub(super) fn queued(&self) -> usize {
        self.queued
    }
}

fn is_full(key_state: &KeyState, queued: usize, queue: &Queue) -> bool {
    key_state
        .fair_queue()
        .map_or(0, |fair_queue| fair_queue.len())
        >= queue.len
        || queued >= queue.len.max(MAX_WAITERS)
}
