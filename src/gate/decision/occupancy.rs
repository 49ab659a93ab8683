//! The slots that a request has of one limit.

use crate::gate::contract::ResponseHead;
use crate::limiter::{Clock, Nanos, Permit, Place};

/// From admission to the head of the response.
pub(crate) struct Occupancy {
    occupied: Option<Occupied>,
    /// For an adaptive limit: its clock, and when the inner service was called.
    timer: Option<(Clock, Option<Nanos>)>,
    release_at_head: bool,
}

pub(crate) enum Occupied {
    Slots(Permit),
    /// In watch mode a request runs at once, but keeps the place in which it would have waited.
    Place(#[expect(dead_code, reason = "it is there to be dropped")] Box<Place>),
}

impl Occupancy {
    #[inline]
    pub(crate) fn new(occupied: Occupied, timed_by: Option<Clock>, release_at_head: bool) -> Self {
        Self {
            occupied: Some(occupied),
            timer: timed_by.map(|clock| (clock, None)),
            release_at_head,
        }
    }

    #[inline]
    pub(super) fn begin(&mut self) {
        if let Some((clock, started)) = &mut self.timer {
            *started = Some(clock.now());
        }
    }

    /// What the response body keeps.
    #[inline]
    pub(super) fn end(&mut self, refused: bool, response: &impl ResponseHead) -> Option<Occupied> {
        if self.timer.is_some() {
            self.report(!refused && response.status().as_u16() < 400);
        }
        self.occupied.take().filter(|_| !self.release_at_head)
    }

    fn report(&mut self, succeeded: bool) {
        if let (Some((clock, Some(started))), Some(Occupied::Slots(permit))) =
            (self.timer.take(), &self.occupied)
        {
            permit.report(started, clock.now(), succeeded);
        }
    }
}

impl Drop for Occupancy {
    /// A request that failed or was given up on may be the only sign of a slow backend.
    #[inline]
    fn drop(&mut self) {
        if self.timer.is_some() {
            self.report(false);
        }
    }
}
