//! The memory budget: reservations on top of the last reading, and the requests held for them.
//!
//! A reading already includes part of what is reserved. Counting that part twice errs on the safe
//! side, and needs no guess at how much of a reservation has been used.
//!
//! Held requests go in order of arrival. A body of unknown length reserves more as it comes, and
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

use super::{Lock, Nanos};

/// How long a request is held before it may go through an idle server that reads as full. It is
/// the application's chance to free memory.
const IDLE_GRACE: Nanos = 1_000_000_000;

#[derive(Debug)]
pub(crate) struct Budget(Lock<State>);

#[derive(Debug, Default)]
struct State {
    threshold: u64,
    used: u64,
    reserved: u64,
    last_ticket: u64,
    /// The bytes of each admitted request.
    admitted: BTreeMap<u64, u64>,
    /// Those that wait to grow.
    growing: BTreeMap<u64, Waker>,
    /// Who has each: of the requests that are read ahead, and of those that run.
    overdrafts: [Option<u64>; 2],
    held: BTreeMap<u64, (Claim, Nanos)>,
}

#[derive(Debug)]
struct Claim {
    ticket: u64,
    bytes: u64,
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
        Arc::new(Self(Lock::new(State::default())))
    }

    pub(crate) fn enter(self: &Arc<Self>, bytes: u64, max_held: usize, now: Nanos) -> Entered {
        let mut state = self.0.lock();
        state.last_ticket += 1;
        let ticket = state.last_ticket;
        let claim = Claim {
            ticket,
            bytes,
            waker: None,
        };
        let reservation = || Reservation {
            budget: self.clone(),
            ticket,
            has_begun: AtomicBool::new(false),
        };
        if state.held.is_empty() && state.fits(bytes) {
            state.admit(claim);
            Entered::In(reservation())
        } else if state.held.len() < max_held {
            state.held.insert(ticket, (claim, now));
            Entered::Held(Hold(Some(reservation())))
        } else {
            Entered::Full
        }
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
        while open && let Some((_, (claim, since))) = state.held.first_key_value() {
            let idle = state.admitted.is_empty() && now.saturating_sub(*since) >= IDLE_GRACE;
            let alone = trickle && idle && threshold > 0;
            open = state.fits(claim.bytes) && (first || claim.bytes <= allowance) || alone;
            if open && let Some((_, (mut claim, _))) = state.held.pop_first() {
                allowance = allowance.saturating_sub(claim.bytes);
                first = false;
                wakers.extend(claim.waker.take());
                state.admit(claim);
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

    fn admit(&mut self, claim: Claim) {
        let bytes = self.reserve(claim.bytes);
        self.admitted.insert(claim.ticket, bytes);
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
    ticket: u64,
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
        let (ticket, group) = (self.ticket, usize::from(self.has_begun.load(Relaxed)));
        if forced
            || state.fits(bytes)
            || state.overdrafts.contains(&Some(ticket))
            || *state.overdrafts[group].get_or_insert(ticket) == ticket
        {
            let added = state.reserve(bytes);
            *state.admitted.entry(ticket).or_default() += added;
            state.growing.remove(&ticket);
            return Poll::Ready(());
        }
        // Under the same lock as the test, so that the overdraft cannot come free in between.
        state.growing.insert(ticket, cx.waker().clone());
        Poll::Pending
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut state = self.budget.0.lock();
        let wakers = (
            state.held.remove(&self.ticket),
            state.growing.remove(&self.ticket),
        );
        state.reserved -= state.admitted.remove(&self.ticket).unwrap_or(0);
        let mut overdrafts = state.overdrafts.iter_mut();
        let had_overdraft =
            overdrafts.any(|it| it.take_if(|owner| *owner == self.ticket).is_some());
        let growing = had_overdraft.then(|| take(&mut state.growing));
        // Waking or dropping a waker can run any code, even code that takes this lock.
        drop(state);
        drop(wakers);
        growing
            .into_iter()
            .flat_map(BTreeMap::into_values)
            .for_each(Waker::wake);
    }
}

/// A held request.
///
/// # Cancel safety
///
/// Dropping it frees the place, or the reservation if that had just been made.
#[derive(Debug)]
pub(crate) struct Hold(Option<Reservation>);

impl Hold {
    /// Admits the request whether it fits or not.
    pub(crate) fn force(mut self) -> Option<Reservation> {
        let reservation = self.0.take()?;
        let mut state = reservation.budget.0.lock();
        if let Some((claim, _)) = state.held.remove(&reservation.ticket) {
            state.admit(claim);
        }
        drop(state);
        Some(reservation)
    }
}

impl Future for Hold {
    type Output = Option<Reservation>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if let Some(Reservation { budget, ticket, .. }) = &self.0
            && let Some((claim, _)) = budget.0.lock().held.get_mut(ticket)
        {
            claim.waker = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(self.0.take())
    }
}
