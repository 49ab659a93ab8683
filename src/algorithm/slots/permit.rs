//! A request's hold on its slots, or on its place in the queue for them.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::claim::{ClaimId, Status};
use super::state::State;
use super::{Label, Side, Slots, Wakers};
use crate::algorithm::Nanos;
use crate::algorithm::adaptive::{Controller, Outcome};

/// How often a waiter looks whether a client has stalled for long enough by now.
const STALL_CHECK: Duration = Duration::from_millis(20);

/// Names a request's claim, and does not keep it. Once that has ended, nothing here has any effect.
#[derive(Clone, Debug)]
pub(crate) struct ClaimRef {
    slots: Arc<Slots>,
    id: ClaimId,
}

/// Slots in use or awaited, until this and all its pins are dropped.
///
/// # Cancel safety
///
/// Dropping it frees the place in the queue, or the slots if they had just been granted.
#[derive(Debug)]
pub(crate) struct Permit {
    claim: ClaimRef,
    /// Set if the limit is adaptive.
    pub timing: Option<Timing>,
    /// False if requests hold these slots for less than a [`LONG_POLL`](crate::algorithm::LONG_POLL).
    pub may_be_slow: bool,
}

/// What an adaptive limit wants to know of a request.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    pub to_body_end: bool,
    pub heeds_overload: bool,
    pub weighs_unavailable: bool,
    /// When it got its slots, if it may begin at that very moment.
    pub entered_at: Option<Nanos>,
}

impl Permit {
    #[inline]
    pub(super) fn new(
        slots: &Arc<Slots>,
        id: ClaimId,
        timing: Option<Timing>,
        may_be_slow: bool,
    ) -> Self {
        let slots = slots.clone();
        let claim = ClaimRef { slots, id };
        Self {
            claim,
            timing,
            may_be_slow,
        }
    }

    #[inline]
    pub(crate) fn claim(&self) -> &ClaimRef {
        &self.claim
    }

    pub(crate) fn pin(&self) -> Pin {
        let claim = &mut self.claim.slots.0.lock().claims[self.claim.id];
        claim.owners += 1;
        claim.pins += 1;
        Pin(self.claim.clone())
    }

    pub(crate) fn set_label(&self, label: Label) {
        self.claim.slots.0.lock().claims[self.claim.id].label = Some(label);
    }

    /// A second owner of the slots, or of the place in the queue, for a rehearsal.
    pub(crate) fn share(&self) -> Self {
        let ClaimRef { slots, id } = &self.claim;
        let claim = &mut slots.0.lock().claims[*id];
        (claim.owners, claim.is_rehearsed) = (claim.owners + 1, true);
        Self::new(slots, *id, self.timing, self.may_be_slow)
    }

    /// Leaves the queue, whoever else owns the place.
    pub(crate) fn give_up(&self) {
        self.claim.change(|state, wakers| {
            state.vacate(self.claim.id);
            state.dispatch(state.claims[self.claim.id].key, wakers);
        });
    }

    /// True once the slots are there, and false if the request was pushed out of the queue.
    pub(crate) fn poll_turn(&self, cx: &mut Context<'_>) -> Poll<bool> {
        let mut waker = Some(cx.waker().clone());
        let claim = &mut self.claim.slots.0.lock().claims[self.claim.id];
        match claim.status {
            Status::Waiting(_) => {
                std::mem::swap(&mut claim.wakers[Side::Send as usize], &mut waker);
                Poll::Pending
            }
            status => {
                claim.is_whole = status == Status::Running;
                Poll::Ready(claim.is_whole)
            }
        }
    }

    /// Takes slots back from requests that have stalled, or run, for long enough by now. Only time
    /// makes that so, and no request need come or go, so waiters call this. It says when to look again.
    pub(crate) fn look_for_stalls(&self) -> Duration {
        self.claim.slots.change(|state, wakers| {
            // The longer the queue, the more seldom each looks, so that together they keep one pace.
            let pause = STALL_CHECK.max(Duration::from_millis(state.queued as u64));
            let has_stalled = !state.stalled.is_empty();
            if has_stalled || state.keys.common.long_requests().is_some() {
                state.dispatch(state.claims[self.claim.id].key, wakers);
            }
            if has_stalled { pause / 4 } else { pause }
        })
    }

    /// Its work begins. Gives the time by the *work clock*, which stands still while a request waits for
    /// its client.
    pub(crate) fn begin(&self) -> Nanos {
        let mut state = self.claim.slots.0.lock();
        let (now, claim) = (state.clock.now(), &mut state.claims[self.claim.id]);
        claim.is_starting = false;
        now.saturating_sub(claim.stall.total(now))
    }

    /// It has to wait for its worker first. Gives the time since which it has had its slots.
    pub(crate) fn await_worker(&self) -> Nanos {
        let state = &mut *self.claim.slots.0.lock();
        let claim = &mut state.claims[self.claim.id];
        claim.is_starting = true;
        state.keys.steer(claim.key, Controller::saw_busy_worker);
        claim.since
    }

    /// Tells an adaptive limit of work that began at this time of the [work clock](Self::begin).
    pub(crate) fn report(&self, started: Nanos, outcome: Outcome) {
        self.claim.slots.change(|state, wakers| {
            let (claim, now) = (&state.claims[self.claim.id], state.clock.now());
            let took = now
                .saturating_sub(claim.stall.total(now))
                .saturating_sub(started);
            let key = claim.key;
            state.report(self.claim.id, took, now, outcome);
            state.dispatch(key, wakers);
        });
    }
}

/// Keeps a request's slots for work that may outlast it.
#[derive(Debug)]
pub(crate) struct Pin(ClaimRef);

impl Drop for Pin {
    fn drop(&mut self) {
        self.0.change(|state, wakers| {
            state.claims[self.0.id].pins -= 1;
            state.release(self.0.id, wakers);
        });
    }
}

impl Drop for Permit {
    #[inline]
    fn drop(&mut self) {
        let ClaimRef { slots, id } = &self.claim;
        slots.change(|state, wakers| state.release(*id, wakers));
    }
}

impl ClaimRef {
    /// The request has `moved` bytes, and now has nothing to do until its client acts.
    pub(crate) fn stall(&self, side: Side, moved: u64) {
        self.change(|state, wakers| state.stall(self.id, side, moved, wakers));
    }

    /// The response has to wait for its pace. It gives up its slots, unless it has a job running.
    pub(crate) fn stand_by(&self) {
        self.change(|state, wakers| {
            state.stall(self.id, Side::Read, 0, wakers);
            if state.claims[self.id].pins == 0 {
                state.vacate_stalled(self.id);
                state.dispatch(state.claims[self.id].key, wakers);
            }
        });
    }

    /// As a stall of the upload, but the request keeps its slots.
    pub(crate) fn pause_work_clock(&self) {
        self.change(|state, _| state.pause_work_clock(self.id));
    }

    /// The request goes on without the rest of its body.
    pub(crate) fn forgo_upload(&self) {
        self.change(|state, _| state.forgo_upload(self.id));
    }

    /// The request has work again. False if it has lost its slots meanwhile.
    #[inline]
    pub(crate) fn resume(&self, side: Side) -> bool {
        let resume = |state: &mut State, _: &mut Wakers| {
            state.resume(self.id, side);
            state.claims[self.id].status == Status::Running
        };
        self.change(resume).unwrap_or(true)
    }

    /// Gives the slots up, to take them again after those of another limit.
    pub(crate) fn step_back(&self) {
        self.change(|state, wakers| {
            if state.claims[self.id].status == Status::Running {
                state.vacate_stalled(self.id);
                state.dispatch(state.claims[self.id].key, wakers);
            }
        });
    }

    /// Ready once the request has its slots again.
    pub(crate) fn poll_regain(&self, side: Side, cx: &mut Context<'_>) -> Poll<()> {
        let mut waker = Some(cx.waker().clone());
        let regain = |state: &mut State, wakers: &mut Wakers| {
            match state.claims[self.id].status {
                Status::Out => state.come_back(self.id, wakers),
                _ => state.dispatch(state.claims[self.id].key, wakers),
            }
            let claim = &mut state.claims[self.id];
            if claim.status == Status::Running {
                state.file_stall(self.id, wakers);
                return Poll::Ready(());
            }
            std::mem::swap(&mut claim.wakers[side as usize], &mut waker);
            Poll::Pending
        };
        self.change(regain).unwrap_or(Poll::Ready(()))
    }

    fn change<T>(&self, change: impl FnOnce(&mut State, &mut Wakers) -> T) -> Option<T> {
        let if_alive = |state: &mut State, wakers: &mut Wakers| {
            state.claims.has(self.id).then(|| change(state, wakers))
        };
        self.slots.change(if_alive)
    }
}
