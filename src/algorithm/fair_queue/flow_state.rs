//! What the queue knows of one key, and of one parent of keys.

use std::collections::BTreeSet;

use super::costs::OwnCosts;
use super::ranking::Filing;
use super::{FIRST_ARRIVAL, Ticket};
use crate::algorithm::Nanos;
use crate::algorithm::resting::Rest;

/// Virtual time: what a key has had, over its weight, with 32 bits of fraction.
pub(super) type Tag = u128;

/// A key that gets nothing has its debt forgiven at this fraction of the passing time. Keys that
/// are new to the queue have no debt, and a stream of them must not shut out one that came back.
const FORGIVENESS: u64 = 64;

/// What a flow has had beside the others of its parent, or a parent beside the other parents.
#[derive(Debug, Default)]
pub(super) struct Account {
    /// When its next turn is due.
    pub tag: Tag,
    pub charged_at: Nanos,
    /// What its running requests have.
    pub running: u64,
    pub filed: Option<Filing>,
}

#[derive(Debug)]
pub(super) struct FlowState {
    /// In order of arrival, after those who come back for slots that they have lost.
    pub tickets: BTreeSet<Ticket>,
    /// How many of those have come back.
    pub returned: usize,
    pub weight: u32,
    pub account: Account,
    pub costs: OwnCosts,
    pub is_expensive: bool,
    /// Where long requests are set aside: when its last usual one ended, and whether it has had a long
    /// one since.
    pub last_usual: Option<Nanos>,
    pub sends_only_long: bool,
    pub rest: Option<Rest>,
    steadiness: Steadiness,
}

/// It lasts as long as any of its flows.
#[derive(Debug, Default)]
pub(super) struct Parent {
    pub account: Account,
    /// The tag of its flows that was served last.
    pub virtual_time: Tag,
    pub flows: usize,
    /// Its flows with waiters, in each group.
    pub waiting_flows: [u32; 4],
    /// Its waiters but those that have come back, and the last that came.
    pub len: usize,
    pub newest: Ticket,
    /// What the first request of each of its keys takes. A client that invents keys has no others.
    pub first_requests: OwnCosts,
    /// When a usual request of any of them last ended, and those that were set aside since.
    pub last_usual: Option<Nanos>,
    pub long_in_a_row: u32,
}

impl Account {
    /// A request begins to wait. Idling has earned no credit.
    pub(super) fn join(&mut self, virtual_time: Tag, forgives: bool, now: Nanos) {
        if self.filed.is_none() {
            self.tag = self.tag.max(virtual_time);
        }
        if forgives && self.running == 0 {
            let rested = now.saturating_sub(std::mem::replace(&mut self.charged_at, now));
            let forgiven = Tag::from(rested / FORGIVENESS) << 32;
            let floor = virtual_time.min(self.tag);
            self.tag = self.tag.saturating_sub(forgiven).max(floor);
        }
    }

    /// Gives the tag at which the turn starts.
    pub(super) fn charge(&mut self, span: Tag, now: Nanos) -> Tag {
        let start = self.tag;
        (self.tag, self.charged_at) = (start.saturating_add(span), now);
        start
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Group {
    /// It is kept out of the last slots: it is expensive, or has yet to show that it is not.
    pub is_held_back: bool,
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

    pub(super) const fn new(is_held_back: bool, is_stale: bool) -> Self {
        Self {
            is_held_back,
            is_stale,
        }
    }

    pub(super) fn alone(self) -> [bool; 4] {
        Self::ALL.map(|group| group == self)
    }

    pub(super) fn index(self) -> usize {
        2 * usize::from(self.is_held_back) + usize::from(self.is_stale)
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
    pub(super) fn new(costs: OwnCosts) -> Self {
        Self {
            tickets: BTreeSet::new(),
            returned: 0,
            weight: 1,
            account: Account::default(),
            costs,
            is_expensive: false,
            last_usual: None,
            sends_only_long: false,
            rest: None,
            steadiness: Steadiness::default(),
        }
    }

    pub(super) fn is_running(&self) -> bool {
        self.account.running > 0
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

    pub(super) fn note_served(&mut self) {
        let length = self.len() + self.account.running as usize;
        let steady = &mut self.steadiness;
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
