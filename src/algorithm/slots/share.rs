//! A key whose slots are a share of a fleet's.
//!
//! Only its limit differs from that of any other key: whoever tends the share raises it to what
//! the fleet grants, and it falls to what the key's requests need. So the queue, its fairness and
//! stalled clients work as they do locally.
//!
//! A request that finds no slot may wait beyond the queue's length until the fleet has been
//! asked. It is on trial, and is pushed out if the answer leaves it no room.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::claim::{ClaimId, Status};
use super::state::{Entry, State};
use super::{Capacity, Entered, Queue, SlotAsk, Slots, Wakers};
use crate::algorithm::Now;

/// Each costs the store a few calls a second.
const MAX_SHARED_KEYS: usize = 10_000;

#[derive(Debug, Default)]
pub(super) struct Share {
    pub limit: u64,
    /// The latest answer left someone waiting.
    pub is_short: bool,
    /// Tells it from an earlier share of the same key.
    number: u64,
    queue_len: usize,
    /// The highest cost since the queue was last empty.
    largest: u64,
    /// Those on trial, and how many of them the call in flight speaks for.
    trials: Vec<ClaimId>,
    asked_for: usize,
    /// The slots that this call asks for.
    asked: u64,
    pub tender: Option<Waker>,
}

/// Through which store the slots are shared, if any.
#[derive(Debug, Default)]
pub(super) struct Shares {
    pub store: Option<usize>,
    /// Shares that were ever made, and those that are tended now.
    made: u64,
    tended: usize,
}

/// How a key stands, in slots.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ShareState {
    /// Of the whole fleet.
    pub total: u64,
    /// In use, or free to be used with no further word.
    pub has: u64,
    pub wants: u64,
    /// The fewest with which the next waiter could run.
    pub least: u64,
    pub has_waiters: bool,
    pub has_stalled: bool,
    pub is_short: bool,
}

/// The right to set one key's limit. It keeps the key.
#[derive(Debug)]
pub(crate) struct KeyShare {
    slots: Arc<Slots>,
    key: Option<u64>,
    number: u64,
}

impl Slots {
    /// Has keys shared through `store` from now on. Earlier shares end if it is another.
    pub(crate) fn share_through(&self, store: Option<usize>) {
        if std::mem::replace(&mut self.0.lock().sharing.store, store) == store {
            return;
        }
        self.for_each_key(|state, key, wakers| state.end_share(key, wakers));
    }

    /// As [`enter`](Self::enter). If it gives a share, the caller must have that tended.
    pub(crate) fn enter_shared(
        self: &Arc<Self>,
        ask: &SlotAsk,
        queue: &Queue,
        store: usize,
    ) -> (Entered, Option<KeyShare>) {
        self.change(|state, wakers| {
            let (entry, number) = state.enter_shared(ask, queue, store, wakers);
            let (slots, key) = (self.clone(), ask.whose.key());
            let share = number.map(|number| KeyShare { slots, key, number });
            (self.entered(entry, state), share)
        })
    }
}

impl State {
    fn enter_shared(
        &mut self,
        ask: &SlotAsk,
        queue: &Queue,
        store: usize,
        wakers: &mut Wakers,
    ) -> (Entry, Option<u64>) {
        let is_shared = self.sharing.store == Some(store) && self.hopeless(ask).is_none();
        let (Capacity::Fixed(total), true) = (self.capacity, is_shared) else {
            return (self.enter(ask, queue, &mut Now::default(), wakers), None);
        };
        let (key, total) = (ask.whose.key(), ask.plan.map_or(total, u64::from));
        let is_new = self
            .keys
            .find(key)
            .is_none_or(|key_state| key_state.share.is_none());
        if let Some(key) = key.filter(|_| is_new)
            && (self.sharing.tended >= MAX_SHARED_KEYS
                || !self.keys.open(key, self.capacity, self.max_keys))
        {
            return (Entry::NoRoomForKey, None);
        }
        let key_state = self.keys.of(key);
        let has_waiters = key_state.has_waiters();
        let share = key_state.share.get_or_insert_default();
        share.largest = ask.cost.max(if has_waiters { share.largest } else { 0 });
        if is_new {
            (self.sharing.made, self.sharing.tended) =
                (self.sharing.made + 1, self.sharing.tended + 1);
            (share.number, key_state.claims) = (self.sharing.made, key_state.claims + 1);
        }
        share.queue_len = queue.len;
        let unasked = if share.is_short {
            0
        } else {
            total.saturating_sub(key_state.used)
        };
        let len = queue
            .len
            .saturating_add(usize::try_from(unasked).unwrap_or(usize::MAX));
        let entry = self.enter(ask, &Queue { len, ..*queue }, &mut Now::default(), wakers);
        let key_state = self.keys.of(key);
        let is_beyond = key_state.waiting() > queue.len;
        if let (Entry::Waiting(id), Some(share)) = (&entry, &mut key_state.share)
            && is_beyond
        {
            share.trials.push(*id);
        }
        (entry, is_new.then_some(self.sharing.made))
    }

    fn end_share(&mut self, key: Option<u64>, wakers: &mut Wakers) {
        if let Some(share) = self.keys.of(key).share.take() {
            wakers.extend(share.tender);
            self.dispatch(key, wakers);
            self.judge(key, &share.trials, share.queue_len, wakers);
        }
    }

    /// Pushes out the latest of `trials`, until the queue is no longer than it may be.
    fn judge(
        &mut self,
        key: Option<u64>,
        trials: &[ClaimId],
        queue_len: usize,
        wakers: &mut Wakers,
    ) {
        for &id in trials.iter().rev() {
            let is_too_long = self.keys.of(key).waiting() > queue_len;
            if self.claims.has(id)
                && is_too_long
                && let Status::Waiting(ticket) = self.claims[id].status
            {
                self.push_out(key, ticket, self.clock.now(), wakers);
            }
        }
    }

    fn need(&mut self, key: Option<u64>) -> ShareState {
        let (now, has_stalled) = (self.clock.now(), !self.stalled.is_empty());
        let key_state = self.keys.of(key);
        let (Capacity::Fixed(_), Some(share)) = (self.capacity, &key_state.share) else {
            return ShareState::default();
        };
        let total = key_state.total(&self.capacity);
        let waiters = key_state
            .fair_queue
            .as_ref()
            .map_or(0, |fair_queue| fair_queue.len_with_returned() as u64);
        let next = key_state
            .fair_queue
            .as_mut()
            .and_then(|fair_queue| fair_queue.next(total.max(1), now));
        let least = next.map_or(1, |next| next.size).clamp(1, total.max(1));
        // It may be more than they need, and what is spare then goes back.
        let wants = waiters
            .saturating_mul(least.max(share.largest))
            .saturating_add(key_state.used)
            .min(total);
        ShareState {
            total,
            has: key_state.used.max(share.limit.min(wants)),
            wants,
            least,
            has_waiters: waiters > 0,
            has_stalled: has_stalled && key_state.used > 0,
            is_short: share.is_short,
        }
    }
}

impl KeyShare {
    /// Nothing, once the share has ended.
    pub(crate) fn need(&self) -> ShareState {
        self.change(|state, _| state.need(self.key))
            .unwrap_or_default()
    }

    /// Gives up the slots that are not needed, or with `revoke` all that are free, and says how
    /// the key then stands. [`grant`](Self::grant) answers it.
    pub(crate) fn declare(&self, revoke: bool) -> ShareState {
        let declare = |state: &mut State, _: &mut Wakers| {
            let wants = state.need(self.key).wants;
            let share = self.of(state)?;
            share.limit = if revoke { 0 } else { share.limit.min(wants) };
            (share.asked, share.asked_for) = (wants, share.trials.len());
            Some(state.need(self.key))
        };
        self.change(declare).flatten().unwrap_or_default()
    }

    /// With `is_wanted`, someone in the fleet is short of slots, so stalled requests lose theirs.
    pub(crate) fn grant(&self, limit: u64, is_wanted: bool) {
        self.change(|state, wakers| {
            let (key, now) = (self.key, state.clock.now());
            while is_wanted && let Some(stalled) = state.longest_stalled(key, now) {
                state.vacate_stalled(stalled);
            }
            self.of(state)?.limit = limit;
            state.dispatch(key, wakers);
            let (
                ShareState {
                    total, has_waiters, ..
                },
                key_state,
            ) = (state.need(key), state.keys.of(key));
            let share = key_state.share.as_mut()?;
            let judged = Vec::from_iter(share.trials.drain(..std::mem::take(&mut share.asked_for)));
            let claims = &state.claims;
            let waits =
                |&id: &ClaimId| claims.has(id) && matches!(claims[id].status, Status::Waiting(_));
            share.trials.retain(waits);
            // Those who came during the call were not asked for, and may yet get slots.
            share.is_short = has_waiters && (limit < share.asked || limit >= total);
            let room = share.queue_len.saturating_add(share.trials.len());
            state.judge(key, &judged, room, wakers);
            Some(())
        });
    }

    /// Ready once the fleet has to be told something. `booked` is what it knows the key to have.
    pub(crate) fn poll_news(&self, booked: Option<u64>, cx: &mut Context<'_>) -> Poll<()> {
        let mut waker = Some(cx.waker().clone());
        let has_news = self.change(|state, _| {
            let need = state.need(self.key);
            let share = self.of(state)?;
            std::mem::swap(&mut share.tender, &mut waker);
            let is_unasked = need.has_waiters && !share.is_short && share.limit < need.wants;
            let has_spare = booked.is_some_and(|booked| need.has < booked);
            Some(is_unasked || has_spare || !share.trials.is_empty())
        });
        match has_news.flatten().unwrap_or(booked.is_some()) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        }
    }

    /// Ends the share if the key has no requests, and says whether it has ended.
    pub(crate) fn end_if_idle(&self) -> bool {
        let end = |state: &mut State, wakers: &mut Wakers| {
            let is_fixed = matches!(state.capacity, Capacity::Fixed(_));
            let is_idle = !is_fixed
                || (state.keys.of(self.key).claims == 1 && !state.need(self.key).is_short);
            if is_idle {
                state.end_share(self.key, wakers);
            }
            is_idle
        };
        self.change(end).unwrap_or(true)
    }

    fn of<'a>(&self, state: &'a mut State) -> Option<&'a mut Share> {
        let share = state.keys.of(self.key).share.as_deref_mut();
        share.filter(|share| share.number == self.number)
    }

    fn change<T>(&self, change: impl FnOnce(&mut State, &mut Wakers) -> T) -> Option<T> {
        self.slots
            .change(|state, wakers| self.of(state).is_some().then(|| change(state, wakers)))
    }
}

/// If its store has gone, the key is left with the whole limit.
impl Drop for KeyShare {
    fn drop(&mut self) {
        self.change(|state, wakers| state.end_share(self.key, wakers));
        self.slots.change(|state, _| {
            state.sharing.tended -= 1;
            state.keys.of(self.key).claims -= 1;
            if let Some(key) = self.key {
                state.keys.close_if_idle(key, state.max_keys);
            }
        });
    }
}
