//! Slots for work in flight, and the bounded [queue](super::fair_queue) for them.
//!
//! A newcomer never takes a free slot past a waiter, and a waiter that is too large for the free
//! slots holds up those behind it, so heavy requests are not starved. A freed slot is handed to
//! the next waiter and never lies free for whoever comes first.
//!
//! Everything changes under one lock. So a waiter that leaves just as it is given a slot finds the
//! slot and passes it on, and a waiter stores its waker under the lock that its grant takes, which
//! loses no wake-up. Wakers are woken and dropped after unlocking, since either can run any code.

mod claim;
mod keys;
mod long_requests;
mod permit;
mod queries;
mod retry;
// Only a store tends shares.
#[cfg_attr(not(feature = "redis"), allow(dead_code))]
mod share;
mod stalls;
mod state;
mod waiting;

use std::any::Any;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::adaptive::Adaptive;
use super::digest_map::SHARDS;
use super::fair_queue::{Flow, Shared};
use super::sync::Lock;
use super::{Clock, Histogram, LONG_POLL, Levels, Nanos, Now, nanos};
use permit::Timing;
use state::{Entry, State};

pub(crate) use permit::{ClaimRef, Permit, Pin};
#[cfg_attr(not(feature = "redis"), allow(unused_imports))]
pub(crate) use share::{KeyShare, ShareState};
pub(crate) use stalls::Side;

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
    /// The key's own number of slots. It replaces a fixed limit, and caps an adaptive one.
    pub plan: Option<u32>,
    /// The slots in use are to be recorded, for advice.
    pub is_sampled: bool,
    pub cost: u64,
    /// The cost of the whole request, which may be spread over several keys.
    pub whole: u64,
    pub flow: Flow,
    pub address: Origin,
}

/// Where a request came from, for the statistics. It is much quicker to move than an `IpAddr`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Origin([u64; 2]);

impl Origin {
    #[inline]
    pub(crate) fn of(address: IpAddr) -> Self {
        let bits = match address {
            IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
            IpAddr::V6(address) => address.to_bits(),
        };
        Self([(bits >> 64) as u64, bits as u64])
    }

    fn address(self) -> Option<IpAddr> {
        let bits = u128::from(self.0[0]) << 64 | u128::from(self.0[1]);
        (bits != 0).then(|| Ipv6Addr::from_bits(bits).to_canonical())
    }
}

impl SlotAsk {
    #[inline]
    pub(crate) fn new(key: Option<u64>, cost: u64, flow: Flow) -> Self {
        Self {
            whose: key.map_or(Whose::All, Whose::Key),
            plan: None,
            is_sampled: false,
            cost,
            whole: cost,
            flow,
            address: Origin::default(),
        }
    }

    /// Slots that all share follow no plan.
    #[inline]
    pub(crate) fn with_plan(mut self, slots: Option<u64>) -> Self {
        let slots = slots.filter(|_| self.whose != Whose::All);
        self.plan = slots.map(|slots| slots.try_into().unwrap_or(u32::MAX));
        self
    }

    /// Only the holders of keys are shown with an address.
    #[inline]
    pub(crate) fn with_address(mut self, address: impl FnOnce() -> Origin) -> Self {
        if self.whose != Whose::All || self.flow.key.is_some() {
            self.address = address();
        }
        self
    }

    /// Adds another ask of the same request for the same slots.
    pub(crate) fn merge(&mut self, other: Self) {
        self.whole = self.whole.max(other.whole);
        self.cost = self.cost.saturating_add(other.cost).min(self.whole);
    }
}

/// On what terms a request waits.
#[derive(Clone, Copy, Debug, Default, Hash)]
pub(crate) struct Queue {
    /// For each key. Waiters beyond a length that has been shortened keep their places.
    pub len: usize,
    pub max_wait: Nanos,
    /// `None` is true where keys share the queue.
    pub newest_first: Option<bool>,
    /// For a request that is under way, and so is never pushed out.
    pub has_begun: bool,
}

impl Queue {
    /// Nothing waits if either is zero.
    pub(crate) fn set(&mut self, len: usize, max_wait: Duration) {
        (self.len, self.max_wait) = match len == 0 || max_wait.is_zero() {
            true => (0, 0),
            false => (len, nanos(max_wait)),
        };
    }

    fn serves_newest_first(&self, flow: Flow) -> bool {
        self.newest_first.unwrap_or(flow.key.is_some())
    }
}

#[derive(Debug)]
pub(crate) enum Entered {
    In(Permit),
    /// [`Permit::poll_turn`] tells how the wait ends.
    Queued(Permit),
    Refused(NoSlot),
    /// The cap on keys is reached. Ask again for [`Whose::FurtherKeys`].
    NoRoomForKey,
}

#[derive(Debug)]
pub(crate) enum NoSlot {
    Full,
    NeverFits(u64),
}

#[derive(Clone, Debug)]
pub(crate) struct Gauges {
    pub in_flight: u64,
    pub keys: usize,
    /// With adaptive limits per key, the highest.
    pub limit: u64,
    /// In no order, and a key may come more than once.
    pub holders: Vec<Holding>,
    /// For how long each request that has ended had slots.
    pub holds: Histogram,
    /// Of the slots that all share. A key that has used up its own says nothing of the service.
    pub is_overloaded: bool,
}

/// What the statistics are to show of a request.
pub(crate) type Label = Arc<dyn Any + Send + Sync>;

/// One request's slots.
#[derive(Clone, Debug)]
pub(crate) struct Holding {
    pub key: Option<u64>,
    pub label: Option<Label>,
    pub address: Option<IpAddr>,
    pub slots: u64,
    pub for_how_long: Nanos,
}

#[derive(Debug)]
pub(crate) struct Slots(Lock<State>);

type Wakers = Vec<Waker>;

impl Slots {
    pub(crate) fn new(capacity: Capacity, clock: Clock) -> Arc<Self> {
        Arc::new(Self(Lock::new(State::new(capacity, Shared::Time, clock))))
    }

    /// Lets `at_once` requests through at a time, whatever their cost, and shares the cost between
    /// the keys. It puts the queue in front of something that has none of its own.
    pub(crate) fn turnstile(at_once: u64, clock: Clock) -> Arc<Self> {
        let state = State::new(Capacity::Fixed(at_once), Shared::Size, clock);
        Arc::new(Self(Lock::new(state)))
    }

    pub(crate) fn enter(self: &Arc<Self>, ask: &SlotAsk, queue: &Queue) -> Entered {
        self.enter_at(ask, queue, &mut Now::default())
    }

    #[inline]
    pub(crate) fn enter_at(
        self: &Arc<Self>,
        ask: &SlotAsk,
        queue: &Queue,
        now: &mut Now,
    ) -> Entered {
        self.change(|state, wakers| {
            let entry = state.enter(ask, queue, now, wakers);
            self.entered(entry, state)
        })
    }

    #[inline]
    fn entered(self: &Arc<Self>, entry: Entry, state: &State) -> Entered {
        let timing = match state.capacity {
            Capacity::Fixed(_) => None,
            Capacity::Adaptive(_) if matches!(entry, Entry::Running(id) if state.skips_timing(id)) => {
                None
            }
            Capacity::Adaptive(it) => Some(Timing {
                to_body_end: it.times_body,
                heeds_overload: it.heeds_overload,
                weighs_unavailable: it.knows_nothing,
                entered_at: match entry {
                    Entry::Running(id) if !state.claims[id].is_starting => {
                        Some(state.claims[id].since)
                    }
                    _ => None,
                },
            }),
        };
        // Whoever has to wait may be among the first, of which none has ended.
        let may_be_slow = state.usual_hold >= LONG_POLL || matches!(entry, Entry::Waiting(_));
        let permit = |id| Permit::new(self, id, timing, may_be_slow);
        match entry {
            Entry::Running(id) => Entered::In(permit(id)),
            Entry::Waiting(id) => Entered::Queued(permit(id)),
            Entry::Refused(why) => Entered::Refused(why),
            Entry::NoRoomForKey => Entered::NoRoomForKey,
        }
    }

    /// Why [`enter`](Self::enter) would refuse now, if it would.
    pub(crate) fn foresee(&self, ask: &SlotAsk, queue: &Queue) -> Option<NoSlot> {
        self.0.lock().foresee(ask, queue)
    }

    /// Whether anyone has or awaits these slots.
    pub(crate) fn is_busy(&self, key: Option<u64>) -> bool {
        self.0.lock().is_busy(key)
    }

    /// How many wait in the same flow for the slots of all.
    pub(crate) fn waiting_on(&self, flow: Flow) -> usize {
        let state = self.0.lock();
        state
            .keys
            .common
            .fair_queue()
            .map_or(0, |fair_queue| fair_queue.len_of(flow))
    }

    /// When a request that is refused now should come back. Each call gives a later time.
    pub(crate) fn next_retry(&self, whose: Whose, queue: &Queue) -> Nanos {
        self.0.lock().next_retry(whose, queue)
    }

    pub(crate) fn set_capacity(&self, capacity: Capacity) {
        if std::mem::replace(&mut self.0.lock().capacity, capacity) == capacity {
            return;
        }
        self.for_each_key(|state, key, wakers| {
            state.keys.follow(key, state.capacity);
            if state.keys.find(key).is_some() {
                state.dispatch(key, wakers);
            }
        });
    }

    pub(crate) fn capacity(&self) -> Capacity {
        self.0.lock().capacity
    }

    pub(crate) fn set_max_keys(&self, max_keys: usize) {
        self.0.lock().max_keys = max_keys;
    }

    pub(crate) fn levels(&self) -> Option<Levels> {
        self.0.lock().levels.as_deref().cloned()
    }

    pub(crate) fn forget_levels(&self) {
        self.0.lock().levels = None;
    }

    pub(crate) fn gauges(&self) -> Gauges {
        self.0.lock().gauges()
    }

    /// Requests get the lock in between, however many keys there are.
    fn for_each_key(&self, visit: impl Fn(&mut State, Option<u64>, &mut Wakers)) {
        for shard in 0..SHARDS {
            self.change(|state, wakers| {
                let keys = state.keys.by_key.keys_of_shard(shard).into_iter().map(Some);
                for key in (shard == 0).then_some(None).into_iter().chain(keys) {
                    visit(state, key, wakers);
                }
            });
        }
    }

    #[inline]
    fn change<T>(&self, change: impl FnOnce(&mut State, &mut Wakers) -> T) -> T {
        let mut wakers = Wakers::new();
        let result = change(&mut self.0.lock(), &mut wakers);
        wakers.into_iter().for_each(Waker::wake);
        result
    }
}
