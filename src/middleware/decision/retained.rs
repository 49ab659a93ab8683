//! The slots and the memory of a request, which its response's body keeps.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::thread::LocalKey;

use tokio::time::Sleep;

use super::Occupancy;
use super::client::{Reader, poll_resume};
use super::further::{Further, Item, Spares};
use crate::algorithm::{Reservation, Side};
use crate::middleware::contract::{ResponseHead, Retained};
use crate::seldom::{Ownership, Seldom};

/// [`UntilBodyEnds`], or `()` for limits that have only tokens.
pub trait Keeper: Retained {
    fn kept(&self) -> Option<&UntilBodyEnds>;
    fn kept_mut(&mut self) -> Option<&mut UntilBodyEnds>;
}

impl Keeper for () {
    #[inline(always)]
    fn kept(&self) -> Option<&UntilBodyEnds> {
        None
    }

    #[inline(always)]
    fn kept_mut(&mut self) -> Option<&mut UntilBodyEnds> {
        None
    }
}

impl Keeper for UntilBodyEnds {
    #[inline(always)]
    fn kept(&self) -> Option<&UntilBodyEnds> {
        Some(self)
    }

    #[inline(always)]
    fn kept_mut(&mut self) -> Option<&mut UntilBodyEnds> {
        Some(self)
    }
}

#[derive(Default)]
pub struct UntilBodyEnds {
    kept: Seldom<Kept>,
    /// Unless it is `Never`, the slots are free for others while the client does not read.
    pub(super) reader: Reader,
    is_polled: bool,
}

/// Slots are in the order in which they were taken.
#[derive(Default)]
struct Kept {
    first: Option<Occupancy>,
    further: Further<Other>,
    check: Option<Pin<Box<Sleep>>>,
}

enum Other {
    /// `None` once they are released.
    Slots(Option<Occupancy>),
    Memory(Arc<Reservation>),
}

impl Ownership for Kept {
    #[inline(always)]
    fn owns_nothing(&self) -> bool {
        self.first.is_none() & self.further.is_unused() & self.check.is_none()
    }
}

#[inline(always)]
fn slots<'k>(
    first: &'k Option<Occupancy>,
    further: &'k [Other],
) -> impl Iterator<Item = &'k Occupancy> + Clone {
    let further = further.iter().filter_map(|other| match other {
        Other::Slots(occupancy) => occupancy.as_ref(),
        Other::Memory(_) => None,
    });
    first.iter().chain(further)
}

impl UntilBodyEnds {
    #[inline(always)]
    pub(super) fn add_slots(&mut self, occupancy: Occupancy) {
        match &mut self.kept.first {
            first @ None => *first = Some(occupancy),
            Some(_) => self.add(Other::Slots(Some(occupancy))),
        }
    }

    pub(super) fn add_memory(&mut self, reservation: Arc<Reservation>) {
        self.add(Other::Memory(reservation));
    }

    #[inline(never)]
    fn add(&mut self, other: Other) {
        self.kept.further.push(other);
    }

    pub(super) fn slots(&self) -> impl Iterator<Item = &Occupancy> {
        slots(&self.kept.first, &self.kept.further)
    }

    /// The inner service is about to be called.
    #[inline(always)]
    pub(super) fn begin(&mut self) {
        self.kept.first.iter_mut().for_each(Occupancy::begin);
        for other in self.kept.further.iter_mut() {
            match other {
                Other::Slots(occupancy) => occupancy.iter_mut().for_each(Occupancy::begin),
                Other::Memory(reservation) => reservation.begin(),
            }
        }
    }

    /// The head of the response is there.
    #[inline(always)]
    pub(super) fn answer(&mut self, is_refused: bool, response: &impl ResponseHead) {
        self.for_slots(
            #[inline(always)]
            |slots| {
                if slots
                    .as_mut()
                    .is_some_and(|it| !it.answer(is_refused, response))
                {
                    *slots = None;
                }
            },
        );
        if self.reader == Reader::AfterHead {
            self.handed_over(0);
        }
    }

    #[inline(always)]
    fn for_slots(&mut self, mut visit: impl FnMut(&mut Option<Occupancy>)) {
        visit(&mut self.kept.first);
        for other in self.kept.further.iter_mut() {
            if let Other::Slots(occupancy) = other {
                visit(occupancy);
            }
        }
    }

    #[inline(always)]
    fn set_finished(&mut self, is_finished: bool) {
        self.for_slots(|slots| slots.iter_mut().for_each(|it| it.set_finished(is_finished)));
    }
}

impl Retained for UntilBodyEnds {
    #[inline]
    fn is_nothing(&self) -> bool {
        let is_released = |other: &Other| matches!(other, Other::Slots(None));
        self.kept.first.is_none() && self.kept.further.iter().all(is_released)
    }

    #[inline]
    fn take_first_poll(&mut self) -> bool {
        let is_first = self.reader != Reader::Never && !self.is_polled;
        if is_first {
            self.is_polled = true;
            self.set_finished(false);
        }
        is_first
    }

    fn poll_resume(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.set_finished(false);
        if self.reader == Reader::Never {
            return Poll::Ready(());
        }
        let kept = &mut *self.kept;
        let claims = slots(&kept.first, &kept.further).filter_map(Occupancy::claim_to_lose);
        poll_resume(claims, Side::Read, &mut kept.check, cx)
    }

    #[inline]
    fn handed_over(&mut self, bytes: usize) {
        if self.reader != Reader::Never {
            self.for_slots(|slots| {
                if let Some(claim) = slots.as_ref().and_then(Occupancy::claim_to_lose) {
                    claim.stall(Side::Read, bytes as u64);
                }
            });
        }
    }

    #[inline]
    fn end(&mut self, is_whole: bool) {
        self.set_finished(is_whole);
        // Dropped here, it leaves the next queue nothing to do out of queue.
        self.kept.first = None;
        self.kept = Seldom::default();
    }
}

impl Item for Other {
    fn spares() -> &'static LocalKey<Spares<Self>> {
        thread_local!(static SPARES: Spares<Other> = Spares::default());
        &SPARES
    }
}
