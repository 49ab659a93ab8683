//! The slots that a request has of one limit, and timing its work.

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::SlotLimit;
use crate::algorithm::{ClaimRef, Clock, Nanos, Outcome, Permit};
use crate::rejection::ResponseHead;

/// In watch mode the permit may be a place in the queue: the request runs without its slots.
pub(crate) struct HeldSlots {
    pub permit: Permit,
    /// On the permit's clock, while an adaptive limit times the request.
    started: Option<Nanos>,
    /// What the timer reports if the request goes no further.
    outcome: Outcome,
    release_at_head: bool,
    /// False in watch mode, where a request never has to wait for its slots again.
    can_lose: bool,
    /// Set if the limit has a queue, and its requests take long enough to keep a worker busy.
    pub worker_clock: Option<Clock>,
    /// Tells a [rehearsal](super::rehearsal) when the request has ended.
    pub(super) rehearsed: Option<oneshot::Sender<Instant>>,
}

impl HeldSlots {
    #[inline]
    pub(super) fn new(permit: Permit, limit: &SlotLimit) -> Self {
        let enforces = !limit.counters.watches();
        let minds_worker = enforces && limit.queue.len > 0 && permit.may_be_slow;
        Self {
            permit,
            started: None,
            // A request that failed or was given up on may be the only sign of a slow backend.
            outcome: Outcome::Failure,
            release_at_head: limit.release_at_head,
            can_lose: enforces,
            worker_clock: minds_worker.then_some(limit.counters.clock),
            rehearsed: None,
        }
    }

    #[inline]
    pub(crate) fn claim_to_lose(&self) -> Option<&ClaimRef> {
        self.can_lose.then(|| self.permit.claim())
    }

    /// The inner service is about to be called.
    #[inline]
    pub(crate) fn begin(&mut self) {
        if let Some(timing) = self.permit.timing {
            let now = timing.entered_at.unwrap_or_else(|| self.permit.begin());
            self.started.get_or_insert(now);
        }
    }

    /// The request may not begin at the moment at which it got these slots.
    pub(crate) fn note_wait(&mut self) {
        if let Some(timing) = &mut self.permit.timing {
            timing.entered_at = None;
        }
    }

    /// The wait for its worker is the latency that an adaptive limit has to see.
    pub(crate) fn await_worker(&mut self) {
        self.note_wait();
        self.started = self.permit.timing.map(|_| self.permit.await_worker());
    }

    /// The head of the response is there. False if the slots are not needed beyond it.
    #[inline]
    pub(crate) fn answer(&mut self, is_refused: bool, response: &impl ResponseHead) -> bool {
        if let Some(timing) = self.permit.timing {
            self.outcome = match response.status().as_u16() {
                _ if is_refused => Outcome::Failure,
                ..400 => Outcome::Success,
                429 | 503 if timing.heeds_overload => Outcome::Overload,
                503 if timing.weighs_unavailable => Outcome::Unavailable,
                _ => Outcome::Failure,
            };
            if !timing.to_body_end || self.outcome != Outcome::Success {
                self.report();
            }
        }
        !self.release_at_head
    }

    /// A body that is begun and not finished has failed. One that is never read may be empty.
    #[inline]
    pub(crate) fn set_finished(&mut self, is_finished: bool) {
        self.outcome = match is_finished {
            true => Outcome::Success,
            false => Outcome::Unfinished,
        };
    }

    #[inline]
    fn report(&mut self) {
        if let Some(started) = self.started.take() {
            self.permit.report(started, self.outcome);
        }
    }
}

impl Drop for HeldSlots {
    #[inline]
    fn drop(&mut self) {
        self.report();
        if let Some(rehearsed) = self.rehearsed.take() {
            rehearsed.send(Instant::now()).ok();
        }
    }
}
