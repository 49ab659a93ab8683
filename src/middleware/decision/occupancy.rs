//! The slots that a request has of one limit, and timing its work.

use crate::algorithm::{ClaimRef, Nanos, Outcome, Permit};
use crate::middleware::contract::ResponseHead;

/// How a request uses its slots.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    /// Set for an adaptive limit.
    pub timing: Option<Timing>,
    pub release_at_head: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    pub to_body_end: bool,
    pub heeds_overload: bool,
}

/// In watch mode the permit may be a place in the queue: the request runs without its slots.
pub(crate) struct Occupancy {
    pub(super) permit: Permit,
    /// On the permit's clock, while `is_timed`.
    started: Nanos,
    is_timed: bool,
    /// What the timer reports if the request goes no further.
    outcome: Outcome,
    usage: Usage,
    /// False in watch mode, where a request never has to wait for its slots again.
    can_lose: bool,
}

impl Occupancy {
    #[inline(always)]
    pub(crate) fn new(permit: Permit, usage: Usage, can_lose: bool) -> Self {
        Self {
            permit,
            started: 0,
            is_timed: false,
            // A request that failed or was given up on may be the only sign of a slow backend.
            outcome: Outcome::Failure,
            usage,
            can_lose,
        }
    }

    #[inline(always)]
    pub(super) fn claim_to_lose(&self) -> Option<&ClaimRef> {
        self.can_lose.then(|| self.permit.claim())
    }

    pub(super) fn is_adaptive(&self) -> bool {
        self.usage.timing.is_some()
    }

    #[inline(always)]
    pub(super) fn begin(&mut self) {
        if self.usage.timing.is_some() {
            (self.started, self.is_timed) = (self.permit.work_clock(), true);
        }
    }

    /// The head of the response is there. False if the slots are not needed beyond it.
    #[inline(always)]
    pub(super) fn answer(&mut self, is_refused: bool, response: &impl ResponseHead) -> bool {
        if let Some(timing) = self.usage.timing {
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
        !self.usage.release_at_head
    }

    /// A body that is begun and not finished has failed. One that is never read may be empty.
    #[inline(always)]
    pub(super) fn set_finished(&mut self, is_finished: bool) {
        self.outcome = match is_finished {
            true => Outcome::Success,
            false => Outcome::Failure,
        };
    }

    #[inline(always)]
    fn report(&mut self) {
        if std::mem::take(&mut self.is_timed) {
            self.permit.report(self.started, self.outcome);
        }
    }
}

impl Drop for Occupancy {
    #[inline(always)]
    fn drop(&mut self) {
        self.report();
    }
}
