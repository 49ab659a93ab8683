//! Everything under the lock of the slots.

use super::claim::{ClaimId, Claims, Status};
use super::lane::{Lane, Lanes};
use super::share::Sharing;
use super::stalls::Stalled;
use super::{Capacity, Gauges, Holding, NoSlot, Queue, Side, SlotAsk, Wakers, Whose};
use crate::limiter::line::{Shared, Ticket};
use crate::limiter::{Clock, DEFAULT_MAX_KEYS, MAX_WAITERS, Nanos, Now};

#[derive(Debug)]
pub(super) struct State {
    pub capacity: Capacity,
    pub max_keys: usize,
    pub clock: Clock,
    pub lanes: Lanes,
    pub claims: Claims,
    pub stalled: Stalled,
    pub sharing: Sharing,
    shared: Shared,
    in_flight: u64,
    queued: usize,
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
    #[inline(always)]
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
            lanes: Lanes::new(capacity),
            claims: Claims::default(),
            stalled: Stalled::default(),
            sharing: Sharing::default(),
            shared,
            in_flight: 0,
            queued: 0,
        }
    }

    #[inline(always)]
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
        if key.is_some_and(|key| !self.lanes.open(key, self.capacity, self.max_keys)) {
            return Entry::NoRoomForKey;
        }
        let id = self.claims.add(key, ask);
        let lane = self.lanes.of(key);
        lane.claims += 1;
        let has_room = !lane.has_waiters() && lane.fits(slots, &self.capacity);
        if !has_room && let Some(entry) = self.line_up(id, queue, wakers) {
            return entry;
        }
        self.occupy(id, now);
        let claim = &mut self.claims[id];
        claim.is_whole = true;
        let is_shared = ask.turn.key.is_some() || queue.serves_newest_first(ask.turn);
        if queue.len > 0 && is_shared && self.shared == Shared::Time {
            claim.served = self.lanes.count_time(ask, self.clock.at(now));
        }
        Entry::Running(id)
    }

    /// `None` if a request whose client stalls has made room after all.
    #[cold]
    fn line_up(&mut self, id: ClaimId, queue: &Queue, wakers: &mut Wakers) -> Option<Entry> {
        let (claim, now) = (&self.claims[id], self.clock.now());
        let (key, turn, cost) = (claim.key, claim.turn, claim.cost);
        self.lanes
            .steer(key, |controller| controller.saw_no_room(now));
        self.dispatch(key, wakers);
        if !self.lanes.of(key).has_waiters() && self.make_room(key, cost, now) {
            return None;
        }
        let lane = self.lanes.of(key);
        let is_full = is_full(lane, self.queued, queue);
        let line = lane.line.as_deref_mut().filter(|_| is_full);
        let loser = line.and_then(|line| {
            line.note_full();
            line.loser_to(turn, now)
        });
        match loser {
            Some(loser) => self.push_out(key, loser, now, wakers),
            None if is_full => {
                self.release(id, wakers);
                return Some(Entry::Refused(NoSlot::Full));
            }
            None => {}
        }
        // Two for each newcomer, so that the line shrinks and no call takes long.
        for _ in 0..2 {
            if let Some(buried) = self
                .lanes
                .of(key)
                .line()
                .and_then(|line| line.buried(turn, now))
            {
                self.push_out(key, buried, now, wakers);
            }
        }
        let lane = self.lanes.of(key);
        if !lane.has_waiters() {
            lane.retries.line_formed(now);
        }
        let line = lane.open_line(self.shared);
        let newest_first = self.shared == Shared::Time && queue.serves_newest_first(turn);
        line.newest_first = newest_first.then_some(queue.max_wait);
        self.claims[id].status = Status::Waiting(match queue.has_begun {
            true => line.push_returned(turn, cost, now, id),
            false => line.push(turn, cost, now, id),
        });
        self.queued += 1;
        // Its turn may come before that of a waiter which is too large or too dear for the free slots.
        self.dispatch(key, wakers);
        let claim = &mut self.claims[id];
        claim.is_whole = claim.status == Status::Running;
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
        let line = self.lanes.of(key).open_line(self.shared);
        if let Some((loser, _)) = line.remove(ticket, now) {
            self.queued -= 1;
            self.claims[loser].status = Status::Out;
            self.claims[loser].wake(wakers);
        }
    }

    /// Puts a request that has lost its slots in line for them.
    pub(super) fn come_back(&mut self, id: ClaimId, wakers: &mut Wakers) {
        let (claim, now) = (&mut self.claims[id], self.clock.now());
        let (key, lane) = (claim.key, self.lanes.of(claim.key));
        if !lane.has_waiters() {
            lane.retries.line_formed(now);
        }
        let line = lane.open_line(self.shared);
        claim.status = Status::Waiting(line.push_returned(claim.turn, claim.cost, now, id));
        self.queued += 1;
        self.dispatch(key, wakers);
    }

    /// Hands the free slots of a lane to its waiters.
    #[inline(always)]
    pub(super) fn dispatch(&mut self, key: Option<u64>, wakers: &mut Wakers) {
        if (self.queued > 0) | self.sharing.store.is_some() {
            self.serve_line(key, wakers);
        }
    }

    fn serve_line(&mut self, key: Option<u64>, wakers: &mut Wakers) {
        let now = self.clock.now();
        if let Some(share) = &mut self.lanes.of(key).share {
            wakers.extend(share.tender.take());
        }
        loop {
            let lane = self.lanes.of(key);
            let (limit, divided) = (lane.limit(&self.capacity), lane.divided(&self.capacity));
            let is_hopeless =
                lane.used > limit || (lane.used == limit && self.shared == Shared::Size);
            if is_hopeless && self.stalled.is_empty() {
                return;
            }
            let next = lane.line.as_mut().and_then(|line| line.next(divided, now));
            let Some(next) = next else {
                // Only dear keys wait, if any. They may be kept out by their own stalled requests.
                match self
                    .longest_stalled(key, now)
                    .filter(|_| self.lanes.of(key).has_waiters())
                {
                    Some(stalled) => self.vacate_stalled(stalled),
                    None => return,
                }
                continue;
            };
            if !self.make_room(key, next.size, now) {
                return;
            }
            let lane = self.lanes.of(key);
            lane.retries.turn_given(now);
            let Some((id, served)) = lane.open_line(self.shared).serve(next.ticket, now) else {
                return;
            };
            self.queued -= 1;
            self.occupy(id, &mut Now::default());
            self.claims[id].served = served;
            self.claims[id].wake(wakers);
        }
    }

    /// Whether a request of this cost fits, once stalled ones have given up their slots.
    fn make_room(&mut self, key: Option<u64>, cost: u64, now: Nanos) -> bool {
        let slots = self.shared.slots_for(cost);
        loop {
            let lane = self.lanes.of(key);
            if lane.fits(slots, &self.capacity) {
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

    #[inline(always)]
    pub(super) fn occupy(&mut self, id: ClaimId, now: &mut Now) {
        let claim = &mut self.claims[id];
        let (key, lane) = (claim.key, self.lanes.of(claim.key));
        claim.status = Status::Running;
        lane.used += self.shared.slots_for(claim.cost);
        self.in_flight += 1;
        if lane.controller.is_some() {
            let used = lane.used;
            self.lanes
                .steer(key, |controller| controller.saw_in_flight(used));
        }
        if claim.holder().is_some() {
            self.claims.list(id, self.clock.at(now));
        }
    }

    /// Takes back the request's slots or its place in the line. It does not dispatch.
    #[inline(always)]
    pub(super) fn vacate(&mut self, id: ClaimId) {
        let idle_since = self.claims[id].stall.unread_at_no_loss_since();
        self.unfile_stall(id);
        self.claims.unlist(id);
        let claim = &mut self.claims[id];
        let lane = self.lanes.of(claim.key);
        match std::mem::take(&mut claim.status) {
            Status::Running => {
                lane.used -= self.shared.slots_for(claim.cost);
                self.in_flight -= 1;
                if let (Some(served), Some(line)) = (&claim.served, &mut lane.line) {
                    let end = idle_since.filter(|_| line.is_empty());
                    line.finish(
                        served,
                        claim.is_whole,
                        end.unwrap_or_else(|| self.clock.now()),
                    );
                }
                claim.served = None;
            }
            Status::Waiting(ticket) => {
                lane.open_line(self.shared).remove(ticket, self.clock.now());
                self.queued -= 1;
            }
            Status::Out => {}
        }
    }

    /// One owner of the claim lets go. The last frees it.
    #[inline(always)]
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
        self.claims.remove(id, wakers);
        self.lanes.of(key).claims -= 1;
        self.dispatch(key, wakers);
        if let Some(key) = key {
            self.lanes.close_if_idle(key, self.max_keys);
        }
    }

    #[inline(always)]
    pub(super) fn hopeless(&self, ask: &SlotAsk) -> Option<NoSlot> {
        match self.capacity {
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
        let refuses = |lane: &Lane| {
            let fits = lane.fits(self.shared.slots_for(ask.cost), &self.capacity);
            (lane.has_waiters() || !fits)
                && is_full(lane, self.queued, queue)
                && lane
                    .line()
                    .is_none_or(|line| line.loser_to(ask.turn, now).is_none())
        };
        let is_full =
            self.lanes.find(key).is_some_and(refuses) && self.longest_stalled(key, now).is_none();
        self.hopeless(ask).or(is_full.then_some(NoSlot::Full))
    }

    pub(super) fn is_busy(&self, key: Option<u64>) -> bool {
        self.lanes.find(key).is_some_and(|lane| lane.claims > 0)
    }

    pub(super) fn next_retry(&mut self, whose: Whose, queue: &Queue) -> Nanos {
        let Some(lane) = self.lanes.find_mut(whose.key()) else {
            return 0;
        };
        let waiting = lane.line().map_or(0, |line| line.len());
        let limit = lane.limit(&self.capacity);
        lane.retries.next(queue, waiting, limit, self.clock.now())
    }

    pub(super) fn set_capacity(&mut self, capacity: Capacity, wakers: &mut Wakers) {
        if std::mem::replace(&mut self.capacity, capacity) != capacity {
            for key in self.lanes.follow(capacity) {
                self.dispatch(key, wakers);
            }
        }
    }

    pub(super) fn gauges(&self) -> Gauges {
        let now = self.clock.now();
        let holders = self.claims.listed().filter_map(|claim| {
            Some(Holding {
                key: claim.holder()?,
                address: claim.address.address(),
                slots: claim.cost,
                for_how_long: now.saturating_sub(claim.since),
            })
        });
        Gauges {
            in_flight: self.in_flight,
            keys: self.lanes.len(),
            limit: self.lanes.highest_limit(&self.capacity),
            holders: holders.collect(),
        }
    }

    /// The waiters of all lanes.
    pub(super) fn queued(&self) -> usize {
        self.queued
    }
}

fn is_full(lane: &Lane, queued: usize, queue: &Queue) -> bool {
    lane.line().map_or(0, |line| line.len()) >= queue.len || queued >= queue.len.max(MAX_WAITERS)
}
