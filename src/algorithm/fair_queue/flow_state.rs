//! What the queue knows of one key.

use std::collections::BTreeSet;

use super::costs::{OwnCosts, TIME_UNKNOWN};
use super::{FIRST_ARRIVAL, Ticket};
use crate::algorithm::Nanos;
use crate::algorithm::resting::Rest;

/// Virtual time: what a key has had, over its weight, with 32 bits of fraction.
pub(super) type Tag = u128;

/// A key that gets nothing has its debt forgiven at this fraction of the passing time. Keys that
/// are new to the queue have no debt, and a stream of them must not shut out one that came back.
const FORGIVENESS: u64 = 64;

#[derive(Debug)]
pub(super) struct FlowState {
    /// In order of arrival, after those who come back for slots that they have lost.
    pub tickets: BTreeSet<Ticket>,
    /// How many of those have come back.
    pub returned: usize,
    pub weight: u32,
    /// When its next turn is due.
    pub tag: Tag,
    pub charged_at: Nanos,
    /// What its running requests have.
    pub running: u64,
    pub costs: OwnCosts,
    pub is_expensive: bool,
    pub filed: Option<Filing>,
    pub rest: Option<Rest>,
    steadiness: Steadiness,
}

/// Where a flow with waiters stands in the queue's orders.
#[derive(Clone, Copy, Debug)]
pub(super) struct Filing {
    pub group: Group,
    pub tag: Tag,
    pub newest: Ticket,
    /// How many can be pushed out, and the oldest of them.
    pub arrivals: Option<(usize, Ticket)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Group {
    pub is_expensive: bool,
    /// Even its newest waiter has waited so long that the client may be gone.
    pub is_stale: bool,
}

impl Group {
    pub(super) const ALL: [Self; 4] = [
        Self::new(false, false),
        Self::new(false, true),
        Self::new(true, false),
        Self::new(true, true),
    ];

    pub(super) const fn new(is_expensive: bool, is_stale: bool) -> Self {
        Self {
            is_expensive,
            is_stale,
        }
    }

    pub(super) fn index(self) -> usize {
        2 * usize::from(self.is_expensive) + usize::from(self.is_stale)
    }
}

/// Clients that wait for each answer before they ask again keep a queue at one length. Clients
/// that give up and ask again make it grow or lose waiters.
#[derive(Debug, Default)]
struct Steadiness {
    length: usize,
    /// Served since the queue was last far from `length`, or lost a waiter.
    served: usize,
}

impl FlowState {
    #[inline]
    pub(super) fn new(now: Nanos) -> Self {
        Self {
            tickets: BTreeSet::new(),
            returned: 0,
            weight: 1,
            tag: 0,
            charged_at: now,
            running: 0,
            costs: TIME_UNKNOWN,
            is_expensive: false,
            filed: None,
            rest: None,
            steadiness: Steadiness::default(),
        }
    }

    /// Its waiters but those that have come back.
    pub(super) fn len(&self) -> usize {
        self.tickets.len() - self.returned
    }

    pub(super) fn oldest(&self) -> Option<Ticket> {
        self.tickets.range(FIRST_ARRIVAL..).next().copied()
    }

    pub(super) fn span(&self, cost: f64) -> Tag {
        (cost * (1u64 << 32) as f64 / f64::from(self.weight.max(1))) as Tag
    }

    pub(super) fn forgive(&mut self, now: Nanos, floor: Tag) {
        let rested = now.saturating_sub(std::mem::replace(&mut self.charged_at, now));
        let forgiven = Tag::from(rested / FORGIVENESS) << 32;
        self.tag = self.tag.saturating_sub(forgiven).max(floor.min(self.tag));
    }

    pub(super) fn note_served(&mut self) {
        let (length, steady) = (self.len() + self.running as usize, &mut self.steadiness);
        if length.abs_diff(steady.length) > 8 + steady.length / 16 {
            *steady = Steadiness { length, served: 0 };
        }
        steady.served += 1;
    }

    pub(super) fn note_lost(&mut self) {
        self.steadiness.served = 0;
    }

    /// Whether its clients have shown that they are all still there.
    pub(super) fn is_patient(&self) -> bool {
        self.steadiness.served > self.steadiness.length.max(64)
    }
}
