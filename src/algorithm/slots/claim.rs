//! What the slots know of each request, in one table whose places are reused.

use std::ops::{Index, IndexMut};
use std::task::Waker;

use super::stalls::Stall;
use super::{Origin, SlotAsk, Wakers};
use crate::algorithm::Nanos;
use crate::algorithm::fair_queue::{Flow, Served, Ticket};

/// The requests whose keys the statistics look at.
const MAX_LISTED: usize = 1_024;

/// A place in the table, and which of its uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ClaimId {
    place: u32,
    generation: u32,
}

impl ClaimId {
    pub(super) const LOWEST: Self = Self {
        place: 0,
        generation: 0,
    };
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Status {
    Waiting(Ticket),
    Running,
    /// Pushed out of the queue, or its slots were taken while its client stalled.
    #[default]
    Out,
}

#[derive(Debug, Default)]
pub(super) struct Claim {
    generation: u32,
    /// Its permit and each pin; and the pins alone.
    pub owners: u32,
    pub pins: u32,
    pub status: Status,
    /// The key of its key.
    pub key: Option<u64>,
    pub cost: u64,
    pub flow: Flow,
    pub address: Origin,
    /// Set while the queue counts its time.
    pub served: Option<Served>,
    /// Whether it has run, and with no break, so that its time says what a request takes.
    pub is_whole: bool,
    /// When it got its slots, if its key is known.
    pub since: Nanos,
    /// Its place in the list of the statistics.
    listed_at: Option<u32>,
    pub stall: Stall,
    /// For a wait of the request or its upload, and of its response.
    pub wakers: [Option<Waker>; 2],
}

#[derive(Debug, Default)]
pub(super) struct Claims {
    places: Vec<Claim>,
    free: Vec<u32>,
    /// Running requests that have a key.
    listed: Vec<u32>,
}

impl Claims {
    #[inline]
    pub(super) fn add(&mut self, key: Option<u64>, ask: &SlotAsk) -> ClaimId {
        let place = self.free.pop().unwrap_or_else(|| self.grow());
        let claim = &mut self.places[place as usize];
        (claim.owners, claim.key, claim.cost) = (1, key, ask.cost);
        (claim.flow, claim.address) = (ask.flow, ask.address);
        (claim.is_whole, claim.stall) = (false, Stall::default());
        let generation = claim.generation;
        ClaimId { place, generation }
    }

    #[cold]
    fn grow(&mut self) -> u32 {
        let first = self.places.len();
        self.places
            .resize_with(first + (first / 4).clamp(8, 1_024), Claim::default);
        self.free.reserve(self.places.len());
        self.free
            .extend((first as u32 + 1..self.places.len() as u32).rev());
        first as u32
    }

    /// The claim must be out. A waker that it still has goes to `wakers`, to be dropped unlocked.
    #[inline]
    pub(super) fn remove(&mut self, id: ClaimId, wakers: &mut Wakers) {
        let claim = &mut self[id];
        claim.generation = claim.generation.wrapping_add(1);
        claim.wake(wakers);
        self.free.push(id.place);
    }

    /// False once the request has ended.
    #[inline]
    pub(super) fn has(&self, id: ClaimId) -> bool {
        self[id].generation == id.generation
    }

    #[inline]
    pub(super) fn list(&mut self, id: ClaimId, now: Nanos) {
        let claim = &mut self.places[id.place as usize];
        (claim.listed_at, claim.since) = (Some(self.listed.len() as u32), now);
        self.listed.push(id.place);
    }

    #[inline]
    pub(super) fn unlist(&mut self, id: ClaimId) {
        if let Some(at) = self[id].listed_at.take() {
            self.listed.swap_remove(at as usize);
            if let Some(moved) = self.listed.get(at as usize) {
                self.places[*moved as usize].listed_at = Some(at);
            }
        }
    }

    pub(super) fn listed(&self) -> impl Iterator<Item = &Claim> {
        let places = self.listed.iter().take(MAX_LISTED);
        places.map(|place| &self.places[*place as usize])
    }
}

impl Claim {
    /// The key that the statistics show.
    #[inline]
    pub(super) fn holder(&self) -> Option<u64> {
        self.flow.key.or(self.key)
    }

    #[inline]
    pub(super) fn wake(&mut self, wakers: &mut Wakers) {
        if self.wakers.iter().any(Option::is_some) {
            wakers.extend(self.wakers.iter_mut().filter_map(Option::take));
        }
    }
}

impl Index<ClaimId> for Claims {
    type Output = Claim;

    #[inline]
    fn index(&self, id: ClaimId) -> &Claim {
        &self.places[id.place as usize]
    }
}

impl IndexMut<ClaimId> for Claims {
    #[inline]
    fn index_mut(&mut self, id: ClaimId) -> &mut Claim {
        &mut self.places[id.place as usize]
    }
}
