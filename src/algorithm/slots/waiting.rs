//! Puts requests in the queue, and hands freed slots to them.

use super::claim::{ClaimId, Status};
use super::keys::KeyState;
use super::state::{Entry, State};
use super::{NoSlot, Queue, Wakers};
use crate::algorithm::fair_queue::{Shared, Ticket};
use crate::algorithm::{MAX_WAITERS, Nanos};

impl State {
    /// `None` if a request whose client stalls has made room after all.
    #[cold]
    pub(super) fn enqueue(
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
}

pub(super) fn is_full(key_state: &KeyState, queued: usize, queue: &Queue) -> bool {
    key_state.waiting() >= queue.len || queued >= queue.len.max(MAX_WAITERS)
}
