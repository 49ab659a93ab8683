//! The memory budget: reservations on top of the last reading, and the requests held for them.
//!
//! A reading already includes part of what is reserved. Counting that part twice errs on the safe
//! side, and needs no guess at how much of a reservation has been used.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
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
    /// Admitted requests, oldest first.
    holders: Vec<Claim>,
    held: BTreeMap<u64, (Claim, Nanos)>,
}

#[derive(Debug)]
struct Claim {
    ticket: u64,
    bytes: u64,
    /// Set while the request waits: to be admitted, or to grow.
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
        let paused = state.holders.iter_mut();
        let mut wakers: Vec<Waker> = paused.filter_map(|claim| claim.waker.take()).collect();

        // Half-read uploads come first: only they can give memory back.
        let mut open = wakers.is_empty();
        let mut allowance = release;
        let mut first = true;
        while open && let Some((_, (claim, since))) = state.held.first_key_value() {
            let idle = state.holders.is_empty() && now.saturating_sub(*since) >= IDLE_GRACE;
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
            in_flight: state.holders.len(),
        }
    }
}

impl State {
    fn fits(&self, bytes: u64) -> bool {
        let taken = self.used.saturating_add(self.reserved);
        self.threshold > 0 && taken.saturating_add(bytes) <= self.threshold
    }

    fn admit(&mut self, mut claim: Claim) {
        claim.bytes = self.reserve(claim.bytes);
        self.holders.push(claim);
    }

    /// Adds to the total, and says how much of `bytes` there was room for in a `u64`.
    fn reserve(&mut self, bytes: u64) -> u64 {
        let bytes = bytes.min(u64::MAX - self.reserved);
        self.reserved += bytes;
        bytes
    }

    fn position(&self, ticket: u64) -> Option<usize> {
        self.holders.iter().position(|claim| claim.ticket == ticket)
    }
}

/// Reserved memory, until this is dropped.
#[derive(Debug)]
pub struct Reservation {
    budget: Arc<Budget>,
    ticket: u64,
}

impl Reservation {
    /// Grows by `bytes` once they fit, or at once if `forced`. The oldest reservation never
    /// waits, so that half-read uploads cannot all wait for each other.
    pub(crate) fn poll_grow(&self, bytes: u64, forced: bool, cx: &mut Context<'_>) -> Poll<()> {
        let mut state = self.budget.0.lock();
        let Some(position) = state.position(self.ticket) else {
            return Poll::Ready(());
        };
        if forced || position == 0 || state.fits(bytes) {
            let added = state.reserve(bytes);
            let claim = &mut state.holders[position];
            claim.bytes += added;
            claim.waker = None;
            return Poll::Ready(());
        }
        state.holders[position].waker = Some(cx.waker().clone());
        Poll::Pending
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut state = self.budget.0.lock();
        state.held.remove(&self.ticket);
        let Some(position) = state.position(self.ticket) else {
            return;
        };
        state.reserved -= state.holders.remove(position).bytes;
        let oldest = state.holders.first_mut();
        let waker = oldest.and_then(|claim| claim.waker.take());
        drop(state);
        waker.into_iter().for_each(Waker::wake);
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
        if let Some((mut claim, _)) = state.held.remove(&reservation.ticket) {
            claim.waker = None;
            state.admit(claim);
        }
        drop(state);
        Some(reservation)
    }
}

impl Future for Hold {
    type Output = Option<Reservation>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if let Some(Reservation { budget, ticket }) = &self.0
            && let Some((claim, _)) = budget.0.lock().held.get_mut(ticket)
        {
            claim.waker = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(self.0.take())
    }
}
