//! Slots for work in flight, and the bounded queue for them.
//!
//! Everything changes under one lock, so a waiter that leaves just as it is given a slot finds
//! the slot and passes it on. Wakers run after the lock is released.

use std::collections::{BTreeMap, HashMap};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use smallvec::SmallVec;

use super::adaptive::{Adaptive, Controller};
use super::fair_queue::{FairQueue, Ticket};
use super::sync::QuickLock;
use super::{DEFAULT_MAX_KEYS, MAX_WAITERS, Nanos};

/// Idle keys keep the limit that they have learned, up to this many keys or half the cap.
const MAX_IDLE_ADAPTIVE_LANES: usize = 1_024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Capacity {
    Fixed(u64),
    Adaptive(Adaptive),
}

/// Whose slots a request wants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Whose {
    All,
    Key(u64),
    /// Those that keys beyond the cap share.
    FurtherKeys,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct SlotAsk {
    pub whose: Whose,
    pub cost: u64,
    /// The cost of the whole request, which may be spread over several keys.
    pub whole: u64,
    /// Whose turn in the queue, and that key's weight.
    pub turn: (u64, u32),
}

impl SlotAsk {
    /// Adds another ask of the same request for the same slots.
    pub(crate) fn merge(&mut self, other: Self) {
        self.whole = self.whole.max(other.whole);
        self.cost = self.cost.saturating_add(other.cost).min(self.whole);
    }
}

#[derive(Debug)]
pub(crate) enum Entered {
    In(Permit),
    Queued(Place),
    Refused(NoSlot),
    /// The cap on keys is reached. Ask again for [`Whose::FurtherKeys`].
    NoRoomForKey,
}

#[derive(Debug)]
pub(crate) enum NoSlot {
    Full,
    NeverFits(u64),
}

#[derive(Debug)]
pub(crate) struct Slots(QuickLock<State>);

#[derive(Debug)]
struct State {
    capacity: Capacity,
    queue_len: usize,
    max_keys: usize,
    common: Lane,
    lanes: HashMap<u64, Lane, ahash::RandomState>,
    board: Board,
}

/// The slots and the queue of one key.
#[derive(Debug, Default)]
struct Lane {
    used: u64,
    controller: Option<Box<Controller>>,
    queue: FairQueue,
}

/// What all lanes have in common: the counts, and how each wait stands.
#[derive(Debug, Default)]
struct Board {
    in_flight: u64,
    queued: usize,
    last_ticket: Ticket,
    waits: BTreeMap<Ticket, Wait>,
}

#[derive(Debug)]
enum Wait {
    Pending(Option<Waker>),
    Granted,
    PushedOut,
}

type Wakers = SmallVec<[Waker; 2]>;

impl Slots {
    pub(crate) fn new(capacity: Capacity) -> Arc<Self> {
        let mut common = Lane::default();
        common.follow(capacity);
        Arc::new(Self(QuickLock::new(State {
            capacity,
            queue_len: 0,
            max_keys: DEFAULT_MAX_KEYS,
            common,
            // The keys are digests under a secret seed already.
            lanes: HashMap::with_hasher(ahash::RandomState::with_seeds(1, 2, 3, 4)),
            board: Board::default(),
        })))
    }

    /// Why [`enter`](Self::enter) would refuse now, if it would.
    pub(crate) fn foresee(&self, ask: SlotAsk) -> Option<NoSlot> {
        let state = self.0.lock();
        let lane = match ask.whose {
            Whose::Key(key) => state.lanes.get(&key),
            Whose::All | Whose::FurtherKeys => Some(&state.common),
        };
        let is_full = |lane: &Lane| {
            !lane.has_room(ask.cost, lane.limit(state.capacity))
                && lane.queue.len() >= state.queue_len
                && !lane.queue.would_push_out_for(ask.turn.0)
        };
        let full = || lane.is_some_and(is_full).then_some(NoSlot::Full);
        state.hopeless(ask).or_else(full)
    }

    #[inline]
    pub(crate) fn enter(self: &Arc<Self>, ask: SlotAsk) -> Entered {
        let mut state = self.0.lock();
        let (capacity, queue_len) = (state.capacity, state.queue_len);
        if let Some(refusal) = state.hopeless(ask) {
            return Entered::Refused(refusal);
        }
        let key = match ask.whose {
            Whose::Key(key) if state.open_lane(key) => Some(key),
            Whose::Key(_) => return Entered::NoRoomForKey,
            Whose::All | Whose::FurtherKeys => None,
        };
        let (lane, board) = state.lane(key);
        let claim = Claim {
            key,
            cost: ask.cost,
        };
        if lane.has_room(ask.cost, lane.limit(capacity)) {
            lane.occupy(ask.cost, board);
            return Entered::In(Permit::new(self, claim));
        }

        let mut wakers = Wakers::new();
        if lane.queue.len() >= queue_len || board.queued >= queue_len.max(MAX_WAITERS) {
            let Some(ticket) = lane.queue.push_out_for(ask.turn.0) else {
                return Entered::Refused(NoSlot::Full);
            };
            board.end_wait(ticket, Wait::PushedOut, &mut wakers);
        }
        board.last_ticket += 1;
        board.queued += 1;
        let ticket = board.last_ticket;
        board.waits.insert(ticket, Wait::Pending(None));
        lane.queue.push(ask.turn.0, ask.turn.1, ticket, ask.cost);
        // Its turn may come before that of a waiter that is too large for the free slots.
        lane.dispatch(capacity, board, &mut wakers);
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
        Entered::Queued(Place {
            slots: self.clone(),
            claim,
            turn: ask.turn.0,
            ticket,
        })
    }

    pub(crate) fn set_capacity(&self, capacity: Capacity) {
        let mut wakers = Wakers::new();
        let mut guard = self.0.lock();
        let state = &mut *guard;
        if std::mem::replace(&mut state.capacity, capacity) != capacity {
            for lane in state.lanes.values_mut().chain([&mut state.common]) {
                lane.follow(capacity);
                lane.dispatch(capacity, &mut state.board, &mut wakers);
            }
            state.lanes.retain(|_, lane| !lane.is_idle());
        }
        drop(guard);
        wakers.into_iter().for_each(Waker::wake);
    }

    /// Waiters beyond a shorter length keep their places.
    pub(crate) fn set_queue_len(&self, queue_len: usize) {
        self.0.lock().queue_len = queue_len;
    }

    /// The capacity, and the length of the queue.
    pub(crate) fn settings(&self) -> (Capacity, usize) {
        let state = self.0.lock();
        (state.capacity, state.queue_len)
    }

    pub(crate) fn set_max_keys(&self, max_keys: usize) {
        self.0.lock().max_keys = max_keys;
    }

    pub(crate) fn gauges(&self) -> Gauges {
        let state = self.0.lock();
        let limit_of = |lane: &Lane| lane.limit(state.capacity);
        let highest = match state.capacity {
            Capacity::Adaptive(_) => state.lanes.values().map(limit_of).max(),
            Capacity::Fixed(_) => None,
        };
        Gauges {
            in_flight: state.board.in_flight,
            keys: state.lanes.len(),
            limit: highest.unwrap_or_else(|| limit_of(&state.common)),
        }
    }

    /// Changes a lane, then hands its free slots to waiters and drops it if it is idle.
    #[inline]
    fn change_lane(&self, key: Option<u64>, change: impl FnOnce(&mut Lane, &mut Board)) {
        let mut wakers = Wakers::new();
        let mut state = self.0.lock();
        let capacity = state.capacity;
        let crowded = state.lanes.len() > MAX_IDLE_ADAPTIVE_LANES.min(state.max_keys / 2);
        let (lane, board) = state.lane(key);
        change(lane, board);
        if !lane.queue.is_empty() {
            lane.dispatch(capacity, board, &mut wakers);
        }
        if let Some(key) = key
            && lane.is_idle()
            && (lane.controller.is_none() || crowded)
        {
            state.lanes.remove(&key);
        }
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Gauges {
    pub in_flight: u64,
    pub keys: usize,
    /// With adaptive limits per key, the highest.
    pub limit: u64,
}

impl State {
    #[inline]
    fn hopeless(&self, ask: SlotAsk) -> Option<NoSlot> {
        match self.capacity {
            Capacity::Fixed(0) => Some(NoSlot::Full),
            // Each of the further keys fits by itself, so together they run alone.
            Capacity::Fixed(limit) if ask.cost > limit && ask.whose != Whose::FurtherKeys => {
                Some(NoSlot::NeverFits(limit))
            }
            _ => None,
        }
    }

    /// Makes sure that `key` has a lane, unless the cap is reached.
    #[inline]
    fn open_lane(&mut self, key: u64) -> bool {
        if !self.lanes.contains_key(&key) {
            if self.lanes.len() >= self.max_keys {
                return false;
            }
            self.lanes.entry(key).or_default().follow(self.capacity);
        }
        true
    }

    #[inline]
    fn lane(&mut self, key: Option<u64>) -> (&mut Lane, &mut Board) {
        // Only a pushed-out or cost-free claim can outlive its lane, and it changes no slots.
        let lane = key.and_then(|key| self.lanes.get_mut(&key));
        (lane.unwrap_or(&mut self.common), &mut self.board)
    }
}

/// Work above a limit that has since been lowered runs alone, so that it cannot jam the queue.
#[inline]
fn fits(used: u64, cost: u64, limit: u64) -> bool {
    used.checked_add(cost).is_some_and(|sum| sum <= limit) || (used == 0 && limit > 0)
}

impl Lane {
    fn follow(&mut self, capacity: Capacity) {
        self.controller = match capacity {
            Capacity::Fixed(_) => None,
            Capacity::Adaptive(bounds) => Some(Box::new(Controller::new(bounds))),
        };
    }

    #[inline]
    fn limit(&self, capacity: Capacity) -> u64 {
        match (capacity, &self.controller) {
            (Capacity::Fixed(limit), _) => limit,
            (Capacity::Adaptive(_), controller) => controller.as_ref().map_or(1, |c| c.limit()),
        }
    }

    #[inline]
    fn has_room(&self, cost: u64, limit: u64) -> bool {
        self.queue.is_empty() && fits(self.used, cost, limit)
    }

    fn is_idle(&self) -> bool {
        self.used == 0 && self.queue.is_empty()
    }

    #[inline]
    fn occupy(&mut self, cost: u64, board: &mut Board) {
        self.used += cost;
        board.in_flight += 1;
        if let Some(controller) = &mut self.controller {
            controller.saw_in_flight(self.used);
        }
    }

    #[inline]
    fn vacate(&mut self, cost: u64, board: &mut Board) {
        self.used -= cost;
        board.in_flight -= 1;
    }

    fn dispatch(&mut self, capacity: Capacity, board: &mut Board, wakers: &mut Wakers) {
        let limit = self.limit(capacity);
        while let Some((ticket, cost)) = self.queue.pop_if(|cost| fits(self.used, cost, limit)) {
            self.occupy(cost, board);
            board.end_wait(ticket, Wait::Granted, wakers);
        }
    }
}

impl Board {
    fn end_wait(&mut self, ticket: Ticket, end: Wait, wakers: &mut Wakers) {
        self.queued -= 1;
        if let Some(Wait::Pending(waker)) = self.waits.insert(ticket, end) {
            wakers.extend(waker);
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Claim {
    key: Option<u64>,
    cost: u64,
}

/// Slots in use, until this is dropped.
#[derive(Debug)]
pub struct Permit {
    slots: Arc<Slots>,
    claim: Claim,
}

impl Permit {
    #[inline]
    fn new(slots: &Arc<Slots>, claim: Claim) -> Self {
        let slots = slots.clone();
        Self { slots, claim }
    }

    /// Tells an adaptive limit how long the work took.
    pub(crate) fn report(&self, started: Nanos, now: Nanos, succeeded: bool) {
        self.slots.change_lane(self.claim.key, |lane, _| {
            if let Some(controller) = &mut lane.controller {
                controller.sample(started, now, succeeded);
            }
        });
    }
}

impl Drop for Permit {
    #[inline]
    fn drop(&mut self) {
        let Claim { key, cost } = self.claim;
        self.slots
            .change_lane(key, |lane, board| lane.vacate(cost, board));
    }
}

/// A place in the queue. It resolves to `None` if it was pushed out.
///
/// # Cancel safety
///
/// Dropping it frees the place, or the slots if they had just been granted.
#[derive(Debug)]
pub struct Place {
    slots: Arc<Slots>,
    claim: Claim,
    turn: u64,
    ticket: Ticket,
}

impl Future for Place {
    type Output = Option<Permit>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let waits = &mut self.slots.0.lock().board.waits;
        if let Some(Wait::Pending(waker)) = waits.get_mut(&self.ticket) {
            *waker = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let granted = matches!(waits.remove(&self.ticket), Some(Wait::Granted));
        Poll::Ready(granted.then(|| Permit::new(&self.slots, self.claim)))
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let leave = |lane: &mut Lane, board: &mut Board| match board.waits.remove(&self.ticket) {
            Some(Wait::Pending(_)) => {
                lane.queue.remove(self.turn, self.ticket);
                board.queued -= 1;
            }
            Some(Wait::Granted) => lane.vacate(self.claim.cost, board),
            Some(Wait::PushedOut) | None => {}
        };
        self.slots.change_lane(self.claim.key, leave);
    }
}

#[cfg(all(test, not(weir_loom)))]
mod tests {
    use super::*;

    #[test]
    fn idle_adaptive_keys_leave_room_for_new_ones() {
        let slots = Slots::new(Capacity::Adaptive(Adaptive::new().ceiling(1)));
        slots.set_max_keys(10);
        let enter = |key| {
            slots.enter(SlotAsk {
                whose: Whose::Key(key),
                cost: 1,
                whole: 1,
                turn: (0, 1),
            })
        };
        (0..100).for_each(|key| drop(enter(key)));
        assert!(matches!(
            [enter(100), enter(101)],
            [Entered::In(_), Entered::In(_)]
        ));
    }
}
