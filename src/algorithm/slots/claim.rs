//! What the slots know of each request, in one table whose places are reused.

use std::ops::{Index, IndexMut};
use std::task::Waker;

use slab::Slab;

use super::stalls::Stall;
use super::{Label, Origin, SlotAsk, Wakers};
use crate::algorithm::Nanos;
use crate::algorithm::fair_queue::{Flow, Served, Ticket};

/// The requests whose keys the statistics look at.
const MAX_LISTED: usize = 1_024;

/// The table is in pages of this many. The first with room takes a new claim, so that the later
/// ones empty after a burst and are freed, and no call copies more than one.
pub(super) const PAGE: usize = 1_024;

/// A place in the table, and which of its uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ClaimId {
    place: usize,
    number: u64,
}

impl ClaimId {
    pub(super) const LOWEST: Self = Self {
        place: 0,
        number: 0,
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

/// How a running request is counted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum List {
    Usual,
    /// The fair queue has not been told of it.
    Unopposed,
    /// It has run for so long that it takes no slots, and its key is charged no more.
    SetAside,
}

#[derive(Debug, Default)]
pub(super) struct Claim {
    number: u64,
    /// Its permit and each pin; and the pins alone.
    pub owners: u32,
    pub pins: u32,
    /// One of the owners only plays out its wait, for a limit that watches.
    pub is_rehearsed: bool,
    pub status: Status,
    /// Whose slots it wants; `None` for those of all.
    pub key: Option<u64>,
    pub cost: u64,
    pub flow: Flow,
    pub address: Origin,
    pub label: Option<Label>,
    /// Set while the queue counts its time.
    pub served: Option<Served>,
    /// Whether it has run, and with no break, so that its time says what a request takes.
    pub is_whole: bool,
    /// Whether it runs in the room for expensive keys, where it takes no slots.
    pub is_expensive: bool,
    /// It has waited, or is waiting for its worker, and its work has not begun.
    pub is_starting: bool,
    /// When it got its slots.
    pub since: Nanos,
    /// For how long it has had slots, up to when it last gave them up.
    pub held: Option<Nanos>,
    /// Its place in the lists of those that run.
    listed_at: Option<(List, u32)>,
    pub stall: Stall,
    /// For a wait of the request or its upload, and of its response.
    pub wakers: [Option<Waker>; 2],
}

#[derive(Debug, Default)]
pub(super) struct Claims {
    pages: Vec<Slab<Claim>>,
    /// No page before this one has room.
    first_with_room: usize,
    last_number: u64,
    /// Those that run, in each [`List`].
    running: [Vec<ClaimId>; 3],
}

impl Claims {
    #[inline]
    pub(super) fn add(&mut self, key: Option<u64>, ask: &SlotAsk) -> ClaimId {
        while self
            .pages
            .get(self.first_with_room)
            .is_some_and(|page| page.len() == PAGE)
        {
            self.first_with_room += 1;
        }
        if self.first_with_room == self.pages.len() {
            self.pages.push(Slab::new());
        }
        self.last_number += 1;
        let number = self.last_number;
        let in_page = self.pages[self.first_with_room].insert(Claim {
            number,
            owners: 1,
            key,
            cost: ask.cost,
            flow: ask.flow,
            address: ask.address,
            ..Claim::default()
        });
        let place = self.first_with_room * PAGE + in_page;
        ClaimId { place, number }
    }

    /// The claim must be out. A waker that it still has goes to `wakers`, to be dropped unlocked.
    #[inline]
    pub(super) fn remove(&mut self, id: ClaimId, wakers: &mut Wakers) {
        let page = id.place / PAGE;
        self.pages[page].remove(id.place % PAGE).wake(wakers);
        self.first_with_room = self.first_with_room.min(page);
        if page > 0 && self.pages[page].is_empty() {
            self.pages[page] = Slab::new();
        }
    }

    /// False once the request has ended.
    #[inline]
    pub(super) fn has(&self, id: ClaimId) -> bool {
        let claim = self.pages[id.place / PAGE].get(id.place % PAGE);
        claim.is_some_and(|claim| claim.number == id.number)
    }

    #[inline]
    pub(super) fn list(&mut self, id: ClaimId, list: List, since: Nanos) -> &mut Claim {
        let ids = &mut self.running[list as usize];
        let at = ids.len() as u32;
        ids.push(id);
        let claim = &mut self[id];
        (claim.listed_at, claim.since) = (Some((list, at)), since);
        claim
    }

    /// Says which list it was in.
    #[inline]
    pub(super) fn unlist(&mut self, id: ClaimId) -> Option<List> {
        let (list, at) = self[id].listed_at.take()?;
        if let Some(moved) = swap_remove(&mut self.running[list as usize], at) {
            self[moved].listed_at = Some((list, at));
        }
        Some(list)
    }

    pub(super) fn move_to(&mut self, id: ClaimId, list: List) -> &mut Claim {
        self.unlist(id);
        self.list(id, list, self[id].since)
    }

    /// One that has run unopposed until now.
    pub(super) fn oppose_one(&mut self) -> Option<&mut Claim> {
        let id = *self.running[List::Unopposed as usize].last()?;
        Some(self.move_to(id, List::Usual))
    }

    /// Some of those that are at work and not set aside, and got their slots before this time, the oldest first.
    pub(super) fn older_than(&self, time: Nanos) -> Vec<ClaimId> {
        let counted = self.running[..List::SetAside as usize].iter().flatten();
        let old = counted
            .copied()
            .filter(|id| self[*id].since < time && !self[*id].is_starting);
        let mut old: Vec<_> = old.take(4 * PAGE).collect();
        old.sort_unstable_by_key(|id| self[*id].since);
        old
    }

    #[inline]
    pub(super) fn last_number(&self) -> u64 {
        self.last_number
    }

    #[inline]
    pub(super) fn running(&self) -> usize {
        self.running.iter().map(Vec::len).sum()
    }

    pub(super) fn listed(&self) -> impl Iterator<Item = &Claim> {
        self.running
            .iter()
            .flatten()
            .take(MAX_LISTED)
            .map(|id| &self[*id])
    }
}

/// Gives the one that has moved to `at`, if any. The memory of a burst comes back.
#[inline]
pub(super) fn swap_remove(list: &mut Vec<ClaimId>, at: u32) -> Option<ClaimId> {
    list.swap_remove(at as usize);
    if list.capacity() > PAGE.max(4 * list.len()) {
        list.shrink_to(2 * list.len());
    }
    list.get(at as usize).copied()
}

impl Claim {
    /// Its request has ended, and only a rehearsal has its slots.
    pub(super) fn has_ended(&self) -> bool {
        self.is_rehearsed && self.owners == 1
    }

    /// The key that the statistics show.
    #[inline]
    pub(super) fn holder(&self) -> Option<u64> {
        self.flow.key.or(self.key)
    }

    #[inline]
    pub(super) fn is_set_aside(&self) -> bool {
        matches!(self.listed_at, Some((List::SetAside, _)))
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
        &self.pages[id.place / PAGE][id.place % PAGE]
    }
}

impl IndexMut<ClaimId> for Claims {
    #[inline]
    fn index_mut(&mut self, id: ClaimId) -> &mut Claim {
        &mut self.pages[id.place / PAGE][id.place % PAGE]
    }
}
