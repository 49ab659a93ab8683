//! The slots that a request has of one limit, and timing its work.

use super::SlotLimit;
use crate::algorithm::{ClaimRef, Nanos, Outcome, Permit};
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
}

impl HeldSlots {
    #[inline]
    pub(super) fn new(permit: Permit, limit: &SlotLimit) -> Self {
        Self {
            permit,
            started: None,
            // A request that failed or was given up on may be the only sign of a slow backend.
            outcome: Outcome::Failure,
            release_at_head: limit.release_at_head,
            can_lose: !limit.counters.watches(),
        }
    }

    #[inline]
    pub(crate) fn claim_to_lose(&self) -> Option<&ClaimRef> {
        self.can_lose.then(|| self.permit.claim())
    }

    /// The inner service is about to be called.
    #[inline]
    pub(crate) fn begin(&mut self) {
        self.started = self.permit.timing.map(|_| self.permit.work_clock());
    }

    /// The head of the response is there. False if the slots are not needed beyond it.
    #[inline]
    pub(crate) fn answer(&mut self, is_refused: bool, response: &impl ResponseHead) -> bool {
        if let Some(timing) = self.permit.timing {
            self.outcome = match response.status().as_u16() {
                _ if is_refused => Outcome::Failure,
                ..400 => Outcome::Success,
                429 | 503 if timing.heeds_overload => Outcome::Overload,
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
            false => Outcome::Failure,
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
    }
}
