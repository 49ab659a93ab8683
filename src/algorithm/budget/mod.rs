//! The memory budget: reservations on top of the last reading, and the requests held for them.
//!
//! A reading already includes part of what is reserved. Counting that part twice errs on the safe
//! side, and needs no guess at how much of a reservation has been used.
//!
//! Held requests wait in a [fair queue](super::fair_queue) that shares bytes. A declared length is
//! only a claim, so it cannot keep others out for long: an upload that is slow gives up what it has not
//! filled, and a held request that cannot fit waits aside.
//!
//! A body of unknown length reserves more as it comes, and half-read bodies could fill the budget
//! and all wait to grow. So the first that does not fit gets the *overdraft*: it grows at will,
//! and the others wait until it has given its memory back.
//!
//! There are two overdrafts: one for requests that the service has been called with, and one for
//! those that are read ahead. The latter may yet wait for a slot that one of the former has, which
//! must therefore never wait for them.

mod reservation;
mod reserved;

use std::collections::BTreeMap;
use std::mem::take;
use std::sync::Arc;
use std::task::Waker;

use super::fair_queue::{FairQueue, Next, Shared};
use super::{Criticality, Flow, Lock, Nanos, OVERLOAD};
use reserved::Reserved;

pub(crate) use reservation::{Hold, Reservation};

/// How long a request is held before it may go through an idle server that reads as full. It is
/// the application's chance to free memory.
const IDLE_GRACE: Nanos = 1_000_000_000;

#[derive(Debug)]
pub(crate) struct Budget(Lock<State>);

#[derive(Debug)]
struct State {
    threshold: u64,
    used: u64,
    /// The least time between two requests that go through while it reads as full, and before the first.
    trickle_pause: Nanos,
    next_trickle: Nanos,
    reserved: Reserved,
    last_number: u64,
    /// Those that wait to grow.
    growing: BTreeMap<u64, Waker>,
    /// Who has each: of the requests that are read ahead, and of those that run.
    overdrafts: [Option<u64>; 2],
    held: FairQueue<Held>,
    /// By size and number, with when each came.
    aside: BTreeMap<(u64, u64), (Held, Nanos)>,
}

#[derive(Debug)]
struct Held {
    /// That of its reservation.
    number: u64,
    criticality: Criticality,
    waker: Option<Waker>,
}

#[derive(Debug)]
pub(crate) enum Entered {
    In(Reservation),
    Held(Hold),
    Full,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Gauges {
    pub threshold: u64,
    pub used: u64,
    pub reserved: u64,
    pub in_flight: usize,
}

impl Budget {
    /// Nothing fits until the first [`cycle`](Self::cycle).
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self(Lock::new(State {
            threshold: 0,
            used: 0,
            trickle_pause: 0,
            next_trickle: 0,
            reserved: Reserved::default(),
            last_number: 0,
            aside: BTreeMap::new(),
            growing: BTreeMap::new(),
            overdrafts: [None; 2],
            held: FairQueue::new(Shared::Size),
        })))
    }

    #[allow(dead_code, reason = "only policies call it")]
    pub(crate) fn set_trickle_pause(&self, pause: Nanos) {
        self.0.lock().trickle_pause = pause;
    }

    /// Starts that pause again.
    #[allow(dead_code, reason = "only policies call it")]
    pub(crate) fn postpone_trickle(&self, now: Nanos) {
        let mut state = self.0.lock();
        state.next_trickle = now.saturating_add(state.trickle_pause);
    }

    pub(crate) fn enter(
        self: &Arc<Self>,
        bytes: u64,
        flow: Flow,
        max_held: usize,
        now: Nanos,
    ) -> Entered {
        let mut state = self.0.lock();
        state.last_number += 1;
        let number = state.last_number;
        let reservation = || Reservation::new(self, number);
        if state.next_held(now).is_none() && state.make_room(bytes) {
            state.admit(number, bytes);
            return Entered::In(reservation());
        }
        let mut pushed_out = None;
        if state.held.len() + state.aside.len() >= max_held {
            let loser = (max_held > 0).then(|| state.push_out(flow, bytes, now));
            let Some(loser) = loser.flatten() else {
                return Entered::Full;
            };
            pushed_out = loser.waker;
        }
        let place = state.held.push(
            flow,
            bytes,
            now,
            Held {
                number,
                criticality: flow.criticality,
                waker: None,
            },
        );
        // One whose turn comes first, and that fits, need not wait for the next reading.
        let is_in =
            state.next_held(now).is_some_and(|it| it.ticket == place) && state.make_room(bytes);
        if is_in {
            state.held.serve(place, now);
            state.admit(number, bytes);
        }
        drop(state);
        pushed_out.into_iter().for_each(Waker::wake);
        if is_in {
            return Entered::In(reservation());
        }
        Entered::Held(Hold::new(reservation(), place, bytes))
    }

    /// For what a request holds beside its body, which never waits. It also gets that if it is
    /// alone, or a server that always reads as full could never serve it.
    #[allow(dead_code, reason = "only policies call it")]
    pub(crate) fn try_reserve(
        self: &Arc<Self>,
        bytes: u64,
        is_forced: bool,
    ) -> Option<Reservation> {
        let mut state = self.0.lock();
        (is_forced || state.reserved.len() <= 1 || state.make_room(bytes)).then(|| {
            state.last_number += 1;
            let number = state.last_number;
            state.reserved.add(number, bytes);
            Reservation::new(self, number)
        })
    }

    /// Takes a new reading and lets held requests go in order: those that fit, up to `release`
    /// bytes but at least one.
    pub(crate) fn cycle(&self, used: u64, threshold: u64, release: u64, trickle: bool, now: Nanos) {
        let mut state = self.0.lock();
        (state.used, state.threshold) = (used, threshold);
        let mut wakers: Vec<Waker> = take(&mut state.growing).into_values().collect();

        // Half-read uploads come first: only they can give memory back.
        let mut open = wakers.is_empty();
        let goes_alone = |state: &mut State, since: Nanos| {
            let grace = IDLE_GRACE.max(state.trickle_pause);
            let is_due = now.saturating_sub(since) >= grace && now >= state.next_trickle;
            let goes = trickle && is_due && state.reserved.is_empty() && threshold > 0;
            if goes {
                state.next_trickle = now.saturating_add(state.trickle_pause);
            }
            goes
        };
        let (mut allowance, mut first) = (release, true);
        // Those set aside have had their turn, and go when they can.
        while open && let Some((&(size, number), &(_, since))) = state.aside.first_key_value() {
            let may_go = (first || size <= allowance) && state.make_room(size);
            if !(may_go || goes_alone(&mut state, since)) {
                break;
            }
            wakers.extend(
                state
                    .aside
                    .pop_first()
                    .and_then(|(_, (held, _))| held.waker),
            );
            (allowance, first) = (allowance.saturating_sub(size), false);
            state.admit(number, size);
        }
        while open && let Some(next) = state.next_held(now) {
            open = (first || next.size <= allowance) && state.make_room(next.size)
                || goes_alone(&mut state, next.since);
            if open && let Some((held, _)) = state.held.serve(next.ticket, now) {
                allowance = allowance.saturating_sub(next.size);
                first = false;
                wakers.extend(held.waker);
                state.admit(held.number, next.size);
            }
        }
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
    }

    pub(crate) fn is_overloaded(&self, now: Nanos) -> bool {
        let state = self.0.lock();
        let mut aside = state
            .aside
            .values()
            .map(|(_, since)| now.saturating_sub(*since));
        state.held.longest_wait(now) >= OVERLOAD || aside.any(|waited| waited >= OVERLOAD)
    }

    pub(crate) fn gauges(&self) -> Gauges {
        let state = self.0.lock();
        Gauges {
            threshold: state.threshold,
            used: state.used,
            reserved: state.reserved.bytes(),
            in_flight: state.reserved.len(),
        }
    }
}

impl State {
    /// Whether the bytes fit, once slow uploads have given up what they have not yet filled.
    fn make_room(&mut self, bytes: u64) -> bool {
        if self.used.saturating_add(bytes) > self.threshold {
            return false;
        }
        loop {
            let taken = self.used.saturating_add(self.reserved.bytes());
            if self.threshold > 0 && taken.saturating_add(bytes) <= self.threshold {
                return true;
            }
            if !self.reserved.trim_one() {
                return false;
            }
        }
    }

    /// The held request whose turn it is. One that would not fit even when all but the slow
    /// uploads have ended is set aside, where it holds up no one.
    fn next_held(&mut self, now: Nanos) -> Option<Next> {
        loop {
            let next = self.held.next(1, now)?;
            if self.make_room(next.size) {
                return Some(next);
            }
            let slow = self.reserved.slow_bytes();
            let lasting = self
                .used
                .saturating_sub(self.reserved.bytes() - slow)
                .saturating_add(slow);
            let room = self.threshold.saturating_sub(lasting);
            let is_too_large = self.threshold > 0 && next.size > self.threshold;
            if !is_too_large && (room == 0 || next.size <= room) {
                return Some(next);
            }
            let (held, size) = self.held.remove(next.ticket, now)?;
            self.aside.insert((size, held.number), (held, next.since));
        }
    }

    /// Takes out the request that makes room for a newcomer, if any does.
    fn push_out(&mut self, flow: Flow, bytes: u64, now: Nanos) -> Option<Held> {
        match self
            .aside
            .last_entry()
            .filter(|it| it.key().0 > bytes && it.get().0.criticality <= flow.criticality)
        {
            Some(largest) => Some(largest.remove().0),
            None => Some(self.held.remove(self.held.loser_to(flow, now)?, now)?.0),
        }
    }

    fn admit(&mut self, number: u64, bytes: u64) {
        self.reserved.add(number, bytes);
        if bytes > self.threshold {
            // It would shut out all others on its word alone.
            self.reserved.mark_slow(number, 0);
        }
    }
}
