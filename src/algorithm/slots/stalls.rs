//! Takes slots back from requests that only wait for their clients, when others need them.
//!
//! A request runs up a debt while it waits for its client, and pays it off with the bytes that
//! move. So a fast transfer keeps its slots through its many short waits, and one that drips does
//! not. A request that has lost its slots gets them back through the queue before any more of its
//! work is done, so the limit holds and a slow client is only delayed.

use std::collections::BTreeSet;

use super::Wakers;
use super::claim::{ClaimId, PAGE, Status, swap_remove};
use super::state::State;
use crate::algorithm::Nanos;

/// The debt at which a request loses its slots to a lone waiter. It is less the longer the queue is,
/// and least once someone has waited this long, so that a queue of clients that all stall moves on.
const PATIENCE: Nanos = 250_000_000;
const LEAST_PATIENCE: Nanos = 10_000_000;
/// A client that moves 1 MB a second runs up no debt.
const PAID_PER_BYTE: Nanos = 1_000;

/// What a request waits for its client to do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Side {
    Send,
    Read,
}

#[derive(Debug, Default)]
pub(super) struct Stall {
    /// What the request waits for, and since when.
    wait: Option<(Side, Nanos)>,
    /// Below zero, an upload has paid for the gap before its next chunk.
    debt: i64,
    /// Its waits for the client that are over, together.
    ended: Nanos,
    filed: Option<Filed>,
    keeps_slots: bool,
}

impl Stall {
    fn clear_since(&self) -> i64 {
        self.wait.map_or(0, |(_, since)| since as i64) - self.debt
    }

    /// Since when its response has been waiting to be read, if nobody has needed a slot meanwhile.
    /// That time is not held against its key.
    #[inline]
    pub(super) fn unread_at_no_loss_since(&self) -> Option<Nanos> {
        match (self.wait, self.filed) {
            (Some((Side::Read, since)), Some(Filed::Unsorted(_))) => Some(since),
            _ => None,
        }
    }

    pub(super) fn total(&self, now: Nanos) -> Nanos {
        self.ended + self.wait.map_or(0, |(_, since)| now.saturating_sub(since))
    }
}

#[derive(Clone, Copy, Debug)]
enum Filed {
    Unsorted(u32),
    Sorted,
}

/// The requests that could lose their slots. Nearly every response is one for a moment, so they
/// are sorted only when someone needs a slot.
#[derive(Debug, Default)]
pub(super) struct Stalled {
    unsorted: Vec<ClaimId>,
    /// By key, and by when the debt was nothing.
    sorted: BTreeSet<(Option<u64>, i64, ClaimId)>,
}

impl Stalled {
    pub(super) fn is_empty(&self) -> bool {
        self.unsorted.is_empty() && self.sorted.is_empty()
    }
}

impl State {
    /// The request has nothing to do until its client acts.
    #[inline]
    pub(super) fn stall(&mut self, id: ClaimId, side: Side, moved: u64, wakers: &mut Wakers) {
        let known = self.claims[id].stall.wait.map(|wait| wait.0);
        if known == Some(side) || known == Some(Side::Read) {
            return;
        }
        let now = self.clock.now();
        self.end_stall(id, now);
        let stall = &mut self.claims[id].stall;
        // A response earns no credit: the socket's buffers take its start whether it is read or not.
        let most_credit = if side == Side::Send { PATIENCE } else { 0 };
        let paid = moved.saturating_mul(PAID_PER_BYTE).min(2 * PATIENCE);
        stall.debt = (stall.debt - paid as i64).max(-(most_credit as i64));
        stall.wait = Some((side, now));
        self.file_stall(id, wakers);
    }

    pub(super) fn pause_work_clock(&mut self, id: ClaimId) {
        let stall = &mut self.claims[id].stall;
        stall.keeps_slots = true;
        stall.wait.get_or_insert((Side::Send, self.clock.now()));
    }

    /// Nothing can hold up a handler that has dropped its body, so slots that it has lost are
    /// counted again at once, beyond the limit if need be.
    pub(super) fn forgo_upload(&mut self, id: ClaimId) {
        let claim = &self.claims[id];
        let was_waiting = match claim.stall.wait {
            Some((side, _)) => side == Side::Send,
            None => claim.wakers[Side::Send as usize].is_some(),
        };
        let has_lost = was_waiting && claim.status != Status::Running;
        self.resume(id, Side::Send);
        if has_lost {
            self.vacate(id);
            self.occupy(id, false, self.clock.now());
        }
    }

    /// Makes a stalled request one that can lose its slots, unless it has a job running.
    #[inline]
    pub(super) fn file_stall(&mut self, id: ClaimId, wakers: &mut Wakers) {
        let claim = &mut self.claims[id];
        // A handler has its `Slot` also while it waits for the body, so only then is that no job.
        let is_working = |side| side == Side::Read && claim.pins > 0;
        let wait = claim
            .stall
            .wait
            .filter(|wait| !is_working(wait.0) && !claim.stall.keeps_slots);
        let has_slots =
            claim.status == Status::Running && !claim.is_set_aside() && !claim.is_expensive;
        if wait.is_some() && has_slots && claim.stall.filed.is_none() {
            claim.stall.filed = Some(Filed::Unsorted(self.stalled.unsorted.len() as u32));
            self.stalled.unsorted.push(id);
            let key = claim.key;
            self.dispatch(key, wakers);
        }
    }

    /// The request has work again. Whatever its upload does, an unread response stays unread.
    #[inline]
    pub(super) fn resume(&mut self, id: ClaimId, side: Side) {
        let known = self.claims[id].stall.wait.map(|wait| wait.0);
        if known.is_some_and(|known| side == Side::Read || known == Side::Send) {
            self.end_stall(id, self.clock.now());
        }
    }

    #[inline]
    fn end_stall(&mut self, id: ClaimId, now: Nanos) {
        self.unfile_stall(id);
        let stall = &mut self.claims[id].stall;
        if let Some((_, since)) = stall.wait.take() {
            let waited = now.saturating_sub(since);
            stall.ended += waited;
            stall.debt = stall
                .debt
                .saturating_add_unsigned(waited)
                .min(PATIENCE as i64);
        }
    }

    #[inline]
    pub(super) fn unfile_stall(&mut self, id: ClaimId) {
        if self.claims[id].stall.filed.is_some() {
            self.unfile(id);
        }
    }

    fn unfile(&mut self, id: ClaimId) {
        let claim = &mut self.claims[id];
        match claim.stall.filed.take() {
            None => {}
            Some(Filed::Sorted) => {
                self.stalled
                    .sorted
                    .remove(&(claim.key, claim.stall.clear_since(), id));
            }
            Some(Filed::Unsorted(at)) => {
                if let Some(moved) = swap_remove(&mut self.stalled.unsorted, at) {
                    self.claims[moved].stall.filed = Some(Filed::Unsorted(at));
                }
            }
        }
    }

    /// The request of this key with the most debt, if that is too much.
    pub(super) fn longest_stalled(&mut self, key: Option<u64>, now: Nanos) -> Option<ClaimId> {
        for id in self.stalled.unsorted.drain(..) {
            let claim = &mut self.claims[id];
            claim.stall.filed = Some(Filed::Sorted);
            self.stalled
                .sorted
                .insert((claim.key, claim.stall.clear_since(), id));
        }
        self.stalled.unsorted.shrink_to(PAGE);
        let mut of_key = self
            .stalled
            .sorted
            .range((key, i64::MIN, ClaimId::LOWEST)..);
        let &(_, from, id) = of_key.next().filter(|stalled| stalled.0 == key)?;
        let key_state = self.keys.find(key)?;
        let (waiting, longest_wait) = key_state.fair_queue().map_or((0, 0), |fair_queue| {
            (fair_queue.len() as u64, fair_queue.longest_wait(now))
        });
        let rounds = 1 + waiting.saturating_sub(1) / key_state.limit(&self.capacity).max(1);
        let patience = if longest_wait < PATIENCE {
            PATIENCE / rounds
        } else {
            0
        };
        (now as i64 - from >= patience.max(LEAST_PATIENCE) as i64).then_some(id)
    }
}
