//! The memory budget: reservations on top of the last reading, and the requests held for them.
//!
//! A reading already includes part of what is reserved. Counting that part twice errs on the safe
//! side, and needs no guess at how much of a reservation has been used.
//!
//! Held requests wait in a [line](super::line), which shares bytes. A body of unknown length reserves more as it comes, and
//! half-read bodies could fill the budget and all wait to grow. So the first that does not fit gets
//! the *overdraft*: it grows at will, and the others wait until it has given its memory back.
//!
//! There are two overdrafts: one for requests that the service has been called with, and one for
//! those that are read ahead. The latter may yet wait for a slot that one of the former has, which
//! must therefore never wait for them.

use std::collections::BTreeMap;
use std::mem::take;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};

use super::line::{Line, Shared, Ticket};
use super::{Lock, Nanos, Turn};

/// How long a request is held before it may go through an idle server that reads as full. It is
/// the application's chance to free memory.
const IDLE_GRACE: Nanos = 1_000_000_000;

#[derive(Debug)]
pub(crate) struct Budget(Lock<State>);

#[derive(Debug)]
struct State {
    threshold: u64,
    used: u64,
    reserved: u64,
    last_number: u64,
    /// The bytes of each admitted request.
    admitted: BTreeMap<u64, u64>,
    /// Those that wait to grow.
    growing: BTreeMap<u64, Waker>,
    /// Who has each: of the requests that are read ahead, and of those that run.
    overdrafts: [Option<u64>; 2],
    held: Line<Held>,
}

#[derive(Debug)]
struct Held {
    /// That of its reservation.
    number: u64,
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
            reserved: 0,
            last_number: 0,
            admitted: BTreeMap::new(),
            growing: BTreeMap::new(),
            overdrafts: [None; 2],
            held: Line::new(Shared::Size),
        })))
    }

    pub(crate) fn enter(
        self: &Arc<Self>,
        bytes: u64,
        turn: Turn,
        max_held: usize,
        now: Nanos,
    ) -> Entered {
        let mut state = self.0.lock();
        state.last_number += 1;
        let number = state.last_number;
        let reservation = || Reservation {
            budget: self.clone(),
            number,
            has_begun: AtomicBool::new(false),
        };
        if state.held.is_empty() && state.fits(bytes) {
            state.admit(number, bytes);
            return Entered::In(reservation());
        }
        let mut pushed_out = None;
        if state.held.len() >= max_held {
            let loser = state.held.loser_to(turn, now).filter(|_| max_held > 0);
            let Some((loser, _)) = loser.and_then(|it| state.held.remove(it, now)) else {
                return Entered::Full;
            };
            pushed_out = loser.waker;
        }
        let place = state.held.push(
            turn,
            bytes,
            now,
            Held {
                number,
                waker: None,
            },
        );
        // One whose turn comes first, and that fits, need not wait for the next reading.
        let is_next =
            |state: &mut State| state.held.next(1, now).is_some_and(|it| it.ticket == place);
        let is_in = state.fits(bytes) && is_next(&mut state);
        if is_in {
            state.held.serve(place, now);
            state.admit(number, bytes);
        }
        drop(state);
        pushed_out.into_iter().for_each(Waker::wake);
        if is_in {
            return Entered::In(reservation());
        }
        Entered::Held(Hold {
            reservation: Some(reservation()),
            place,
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
        let mut allowance = release;
        let mut first = true;
        while open && let Some(next) = state.held.next(1, now) {
            let idle = state.admitted.is_empty() && now.saturating_sub(next.since) >= IDLE_GRACE;
            let alone = trickle && idle && threshold > 0;
            open = state.fits(next.size) && (first || next.size <= allowance) || alone;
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

    pub(crate) fn gauges(&self) -> Gauges {
        let state = self.0.lock();
        Gauges {
            threshold: state.threshold,
            used: state.used,
            reserved: state.reserved,
            in_flight: state.admitted.len(),
        }
    }
}

impl State {
    fn fits(&self, bytes: u64) -> bool {
        let taken = self.used.saturating_add(self.reserved);
        self.threshold > 0 && taken.saturating_add(bytes) <= self.threshold
    }

    fn admit(&mut self, number: u64, bytes: u64) {
        let bytes = self.reserve(bytes);
        self.admitted.insert(number, bytes);
    }

    /// Adds to the total, and says how much of `bytes` there was room for in a `u64`.
    fn reserve(&mut self, bytes: u64) -> u64 {
        let bytes = bytes.min(u64::MAX - self.reserved);
        self.reserved += bytes;
        bytes
    }
}

/// Reserved memory, until this is dropped.
#[derive(Debug)]
pub struct Reservation {
    budget: Arc<Budget>,
    number: u64,
    has_begun: AtomicBool,
}

impl Reservation {
    /// The service is called with the request.
    pub(crate) fn begin(&self) {
        self.has_begun.store(true, Relaxed);
    }

    /// Grows by `bytes` once they fit or the overdraft is free, or at once if `forced`.
    pub(crate) fn poll_grow(&self, bytes: u64, forced: bool, cx: &mut Context<'_>) -> Poll<()> {
        let state = &mut *self.budget.0.lock();
        let (number, group) = (self.number, usize::from(self.has_begun.load(Relaxed)));
        if forced
            || state.fits(bytes)
            || state.overdrafts.contains(&Some(number))
            || *state.overdrafts[group].get_or_insert(number) == number
        {
            let added = state.reserve(bytes);
            *state.admitted.entry(number).or_default() += added;
            state.growing.remove(&number);
            return Poll::Ready(());
        }
        // Under the same lock as the test, so that the overdraft cannot come free in between.
        state.growing.insert(number, cx.waker().clone());
        Poll::Pending
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut state = self.budget.0.lock();
        let waker = state.growing.remove(&self.number);
        state.reserved -= state.admitted.remove(&self.number).unwrap_or(0);
        let mut overdrafts = state.overdrafts.iter_mut();
        let had_overdraft =
            overdrafts.any(|it| it.take_if(|owner| *owner == self.number).is_some());
        let growing = had_overdraft.then(|| take(&mut state.growing));
        // Waking or dropping a waker can run any code, even code that takes this lock.
        drop(state);
        drop(waker);
        growing
            .into_iter()
            .flat_map(BTreeMap::into_values)
            .for_each(Waker::wake);
    }
}

/// A held request. It resolves to `None` if it was pushed out.
///
/// # Cancel safety
///
/// Dropping it frees the place, or the reservation if that had just been made.
#[derive(Debug)]
pub(crate) struct Hold {
    reservation: Option<Reservation>,
    place: Ticket,
}

impl Hold {
    /// Admits the request whether it fits or not.
    pub(crate) fn force(mut self) -> Option<Reservation> {
        let reservation = self.reservation.take()?;
        let mut state = reservation.budget.0.lock();
        let held = state.held.remove(self.place, 0);
        if let Some((held, bytes)) = &held {
            state.admit(held.number, *bytes);
        }
        drop(state);
        Some(reservation)
    }
}

impl Future for Hold {
    type Output = Option<Reservation>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut waker = Some(cx.waker().clone());
        if let Some(Reservation { budget, number, .. }) = &self.reservation {
            let mut state = budget.0.lock();
            if let Some(held) = state.held.owner_mut(self.place) {
                std::mem::swap(&mut held.waker, &mut waker);
                return Poll::Pending;
            }
            if !state.admitted.contains_key(number) {
                return Poll::Ready(None);
            }
        }
        Poll::Ready(self.reservation.take())
    }
}

impl Drop for Hold {
    /// It leaves the line before its reservation is dropped, which then frees what it was given.
    fn drop(&mut self) {
        let budget = self.reservation.as_ref().map(|it| &it.budget);
        let held = budget.and_then(|budget| budget.0.lock().held.remove(self.place, 0));
        drop(held);
    }
}
