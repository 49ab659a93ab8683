//! One request's memory, and its wait for it.

use std::collections::BTreeMap;
use std::mem::take;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};

use super::{Budget, Held, State};
use crate::algorithm::fair_queue::Ticket;

/// Reserved memory, until this is dropped.
#[derive(Debug)]
pub(crate) struct Reservation {
    budget: Arc<Budget>,
    number: u64,
    has_begun: AtomicBool,
}

impl Reservation {
    pub(super) fn new(budget: &Arc<Budget>, number: u64) -> Self {
        Self {
            budget: budget.clone(),
            number,
            has_begun: AtomicBool::new(false),
        }
    }

    /// The service is called with the request.
    pub(crate) fn begin(&self) {
        self.has_begun.store(true, Relaxed);
    }

    /// From now on, others may have what it has beyond `needed`, and beyond what it later covers.
    pub(crate) fn mark_slow(&self, needed: u64) {
        self.budget.0.lock().reserved.mark_slow(self.number, needed);
    }

    /// No more of the body is read.
    pub(crate) fn mark_arrived(&self) {
        self.budget.0.lock().reserved.mark_arrived(self.number);
    }

    /// Grows to `needed` once that fits or the overdraft is free, or at once if `forced`.
    pub(crate) fn poll_cover(&self, needed: u64, forced: bool, cx: &mut Context<'_>) -> Poll<()> {
        let state = &mut *self.budget.0.lock();
        let (number, group) = (self.number, usize::from(self.has_begun.load(Relaxed)));
        let has = state.reserved.bytes_of(number).unwrap_or(0);
        // First, or making room could trim this very reservation.
        state.reserved.cover(number, needed.min(has));
        if needed <= has
            || forced
            || state.make_room(needed - has)
            || state.overdrafts.contains(&Some(number))
            || *state.overdrafts[group].get_or_insert(number) == number
        {
            state.reserved.cover(number, needed);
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
        state.reserved.remove(self.number);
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
    bytes: u64,
}

impl Hold {
    pub(super) fn new(reservation: Reservation, place: Ticket, bytes: u64) -> Self {
        let reservation = Some(reservation);
        Self {
            reservation,
            place,
            bytes,
        }
    }

    /// Admits the request whether it fits or not.
    pub(crate) fn force(mut self) -> Option<Reservation> {
        let reservation = self.reservation.take()?;
        let mut state = reservation.budget.0.lock();
        let held = self.leave(&mut state, reservation.number);
        if held.is_some() {
            state.admit(reservation.number, self.bytes);
        }
        drop(state);
        Some(reservation)
    }

    fn leave(&self, state: &mut State, number: u64) -> Option<Held> {
        let in_queue = state.held.remove(self.place, 0).map(|(held, _)| held);
        in_queue.or_else(|| Some(state.aside.remove(&(self.bytes, number))?.0))
    }
}

impl Future for Hold {
    type Output = Option<Reservation>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut waker = Some(cx.waker().clone());
        if let Some(Reservation { budget, number, .. }) = &self.reservation {
            let state = &mut *budget.0.lock();
            let aside = state.aside.get_mut(&(self.bytes, *number));
            if let Some(held) = state
                .held
                .owner_mut(self.place)
                .or(aside.map(|it| &mut it.0))
            {
                std::mem::swap(&mut held.waker, &mut waker);
                return Poll::Pending;
            }
            if state.reserved.bytes_of(*number).is_none() {
                return Poll::Ready(None);
            }
        }
        Poll::Ready(self.reservation.take())
    }
}

impl Drop for Hold {
    /// It leaves the queue before its reservation is dropped, which then frees what it was given.
    fn drop(&mut self) {
        let leave = |it: &Reservation| self.leave(&mut it.budget.0.lock(), it.number);
        drop(self.reservation.as_ref().and_then(leave));
    }
}
