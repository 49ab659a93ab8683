//! The slots and the memory that a response body keeps.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::thread::LocalKey;

use tokio::time::Sleep;

use super::Occupancy;
use super::client::poll_resume;
use super::list::{Item, List, Spares};
use crate::gate::contract::Retained;
use crate::limiter::{ClaimRef, Reservation, Side};
use crate::seldom::Seldom;

pub(super) enum Kept {
    Slots(Occupancy),
    Memory(#[expect(dead_code, reason = "it is there to be dropped")] Arc<Reservation>),
}

/// Makes what a response keeps.
pub trait Keeper: Retained {
    /// False for limits that have only tokens.
    const KEEPS: bool = true;

    fn keep(&mut self, kept: Keepsake);
    fn watch_reader(&mut self, _from_head: bool) {}
}

/// One thing that a response keeps.
pub struct Keepsake(pub(super) Kept);

impl Keeper for () {
    const KEEPS: bool = false;

    #[inline(always)]
    fn keep(&mut self, _: Keepsake) {}
}

/// It has room inline for `KEPT` things.
#[derive(Default)]
pub struct UntilBodyEnds<const KEPT: usize> {
    kept: List<Kept, [Seldom<Kept>; KEPT]>,
    /// The slots are free for others while the client does not read.
    watches_reader: bool,
    is_unpolled: bool,
    check: Seldom<Pin<Box<Sleep>>>,
}

fn claims<const N: usize>(
    kept: &List<Kept, [Seldom<Kept>; N]>,
) -> impl Iterator<Item = &ClaimRef> + Clone {
    kept.iter().filter_map(|kept| match kept {
        Kept::Slots(occupancy) if occupancy.can_lose => Some(occupancy.permit.claim()),
        _ => None,
    })
}

impl<const KEPT: usize> UntilBodyEnds<KEPT> {
    #[inline]
    fn set_finished(&mut self, is_finished: bool) {
        self.kept.for_each(|kept| {
            if let Kept::Slots(occupancy) = kept {
                occupancy.set_finished(is_finished);
            }
        });
    }
}

impl<const KEPT: usize> Keeper for UntilBodyEnds<KEPT> {
    #[inline(always)]
    fn keep(&mut self, kept: Keepsake) {
        self.kept.push_with(|| kept.0);
    }

    #[inline]
    fn watch_reader(&mut self, from_head: bool) {
        (self.watches_reader, self.is_unpolled) = (true, true);
        if from_head {
            self.handed_over(0);
        }
    }
}

impl<const KEPT: usize> Retained for UntilBodyEnds<KEPT> {
    #[inline]
    fn is_nothing(&self) -> bool {
        self.kept.is_empty()
    }

    #[inline]
    fn take_first_poll(&mut self) -> bool {
        let is_first = std::mem::take(&mut self.is_unpolled);
        if is_first {
            self.set_finished(false);
        }
        is_first
    }

    fn poll_resume(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.set_finished(false);
        match self.watches_reader {
            true => poll_resume(claims(&self.kept), Side::Read, &mut self.check, cx),
            false => Poll::Ready(()),
        }
    }

    #[inline]
    fn handed_over(&mut self, bytes: usize) {
        if self.watches_reader {
            claims(&self.kept).for_each(|claim| claim.stall(Side::Read, bytes as u64));
        }
    }

    #[inline]
    fn end(&mut self, is_whole: bool) {
        self.set_finished(is_whole);
        *self = Self::default();
    }
}

impl Item for Kept {
    fn spares() -> &'static LocalKey<Spares<Self>> {
        thread_local!(static SPARES: Spares<Kept> = Spares::default());
        &SPARES
    }
}
