//! The one fair queue: for slots, tokens, memory and the backlog. It has no lock and no wakers.
//!
//! **Who goes next.** The highest criticality does. Within it, the key that has had the least for
//! its weight: this is start-time fair queueing, where a key's *tag* moves on by what it is given,
//! and a key that joins starts at the tag that was served last, so that idling earns no credit.
//! Where the cost is slot time, a key is charged an estimate at once, so that it cannot take every
//! free slot, and the difference when the request ends.
//!
//! **When the queue stays full**, its oldest waiters are the likeliest to have given up, and serving
//! them first can keep every answer too late for ever. With `newest_first`, a key whose oldest
//! waiter is *stale* is served from its newest, and a key that has only stale waiters lets the
//! others get a few turns ahead. It is only a few, so shares still hold among patient keys.
//!
//! **Who is pushed out** of a full queue: the lowest criticality, and there the key with the most
//! waiting. With one key and one criticality, all of this is first come, first served.
//!
//! Every call takes logarithmic time, and a key takes memory only while it waits, runs or is one
//! of the last few that left in debt.

mod account;
mod costs;
mod flow;
mod flow_state;
mod order;

#[cfg(all(test, not(weir_loom)))]
mod tests;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::Nanos;
use super::resting::Resting;
use costs::Costs;
use flow::FlowId;
use flow_state::{Filing, FlowState, Group, Tag};

pub use flow::Criticality;

pub(super) use account::Served;
pub(crate) use flow::Flow;
pub(super) use order::Next;

/// A place in the queue. Tickets rise with the order of arrival.
pub(super) type Ticket = u64;

/// Lower tickets are those of requests that come back for slots which they have lost. They go first
/// within their key, and are not counted or pushed out: their service has begun.
const FIRST_ARRIVAL: Ticket = 1 << 62;
/// Keys that keep their debt or their record while they have no requests.
const MAX_RESTING: usize = 1_024;
const FLOOD: u32 = 32;

/// What the keys share.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Shared {
    /// The time for which they have slots.
    Time,
    /// The sizes of their requests, such as tokens or bytes.
    Size,
}

/// `W` is how its owner knows a waiter.
#[derive(Debug)]
pub(super) struct FairQueue<W> {
    shared: Shared,
    /// The `max_wait`, if the newest go first once the queue stays full.
    pub newest_first: Option<Nanos>,
    waiters: BTreeMap<Ticket, Waiter<W>>,
    returned: usize,
    tickets: u64,
    flows: BTreeMap<FlowId, Box<FlowState>>,
    resting: Resting<FlowId>,
    /// By criticality.
    classes: [Class; 3],
    costs: Costs,
    /// What the running requests of expensive keys have.
    expensive_running: u64,
    /// Above zero from when the queue is full until turns have outnumbered newcomers by `FLOOD`.
    flood: u32,
    /// The latest time that a request has started or finished at.
    latest: Nanos,
}

#[derive(Debug)]
struct Waiter<W> {
    flow: FlowId,
    since: Nanos,
    size: u64,
    owner: W,
}

#[derive(Debug, Default)]
struct Class {
    /// The tag that was served last.
    virtual_time: Tag,
    /// For each group, its keys by tag and then by their newest waiter.
    turns: [BTreeSet<(Tag, Ticket, u64)>; 4],
    /// The keys by how many wait, and then by how old the oldest is.
    lengths: BTreeSet<(usize, Reverse<Ticket>, u64)>,
}

impl<W> FairQueue<W> {
    pub(super) fn new(shared: Shared) -> Self {
        Self {
            shared,
            newest_first: None,
            waiters: BTreeMap::new(),
            returned: 0,
            tickets: 0,
            flows: BTreeMap::new(),
            resting: Resting::default(),
            classes: Default::default(),
            costs: Costs::default(),
            expensive_running: 0,
            flood: 0,
            latest: 0,
        }
    }

    /// The waiters that count against the length of the queue.
    pub(super) fn len(&self) -> usize {
        self.waiters.len() - self.returned
    }

    pub(super) fn len_with_returned(&self) -> usize {
        self.waiters.len()
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.waiters.is_empty()
    }

    pub(super) fn longest_wait(&self, now: Nanos) -> Nanos {
        let oldest = self.waiters.range(FIRST_ARRIVAL..).next();
        oldest.map_or(0, |(_, waiter)| now.saturating_sub(waiter.since))
    }

    /// How many wait in the same flow.
    pub(super) fn len_of(&self, flow: Flow) -> usize {
        self.flows.get(&flow.id()).map_or(0, |flow| flow.len())
    }

    pub(super) fn push(&mut self, flow: Flow, size: u64, now: Nanos, owner: W) -> Ticket {
        self.flood = match self.flood {
            _ if self.is_empty() => 0,
            0 => 0,
            flood => FLOOD.min(flood + 1),
        };
        self.add(FIRST_ARRIVAL, flow, size, now, owner)
    }

    /// For a request that has lost its slots.
    pub(super) fn push_returned(&mut self, flow: Flow, size: u64, now: Nanos, owner: W) -> Ticket {
        self.add(0, flow, size, now, owner)
    }

    fn add(&mut self, first: Ticket, flow: Flow, size: u64, since: Nanos, owner: W) -> Ticket {
        self.tickets += 1;
        let (ticket, id, shared) = (first + self.tickets, flow.id(), self.shared);
        let weight = flow.weight;
        let waiter = Waiter {
            flow: id,
            since,
            size,
            owner,
        };
        self.waiters.insert(ticket, waiter);
        self.returned += usize::from(ticket < FIRST_ARRIVAL);
        self.edit(id, since, |flow, virtual_time, _| {
            if flow.tickets.is_empty() {
                flow.tag = flow.tag.max(virtual_time);
            }
            if shared == Shared::Time && flow.running == 0 {
                flow.forgive(since, virtual_time);
            }
            flow.weight = weight;
            flow.returned += usize::from(ticket < FIRST_ARRIVAL);
            flow.tickets.insert(ticket);
        });
        ticket
    }

    pub(super) fn owner_mut(&mut self, ticket: Ticket) -> Option<&mut W> {
        Some(&mut self.waiters.get_mut(&ticket)?.owner)
    }

    /// Takes out a waiter that is not served. It costs its key nothing.
    pub(super) fn remove(&mut self, ticket: Ticket, now: Nanos) -> Option<(W, u64)> {
        let (size, shared) = (self.waiters.get(&ticket)?.size, self.shared);
        let waiter = self.take_out(ticket, now, |flow, _, costs| {
            flow.note_lost();
            if shared == Shared::Time && !flow.is_expensive {
                costs.note_cheap_loss(&mut flow.costs, size, now);
            }
        })?;
        Some((waiter.owner, waiter.size))
    }

    fn take_out(
        &mut self,
        ticket: Ticket,
        now: Nanos,
        change: impl FnOnce(&mut FlowState, Tag, &mut Costs),
    ) -> Option<Waiter<W>> {
        let waiter = self.waiters.remove(&ticket)?;
        self.returned -= usize::from(ticket < FIRST_ARRIVAL);
        self.edit(waiter.flow, now, |flow, virtual_time, costs| {
            flow.tickets.remove(&ticket);
            flow.returned -= usize::from(ticket < FIRST_ARRIVAL);
            change(flow, virtual_time, costs);
        });
        Some(waiter)
    }

    /// Changes one key, and keeps the orders in step with it. `change` gets the virtual time.
    #[inline]
    fn edit(
        &mut self,
        id: FlowId,
        now: Nanos,
        change: impl FnOnce(&mut FlowState, Tag, &mut Costs),
    ) {
        let stale_before = if self.is_empty() {
            0
        } else {
            self.stale_before(now)
        };
        let class = &mut self.classes[id.0 as usize];
        let flow = self
            .flows
            .entry(id)
            .or_insert_with(|| Box::new(FlowState::new(now)));
        if flow.rest.is_some() {
            self.resting.remove(flow.rest.take());
        }
        if flow.filed.is_some() {
            class.unfile(id, flow);
        }
        self.expensive_running -= if flow.is_expensive { flow.running } else { 0 };

        change(flow, class.virtual_time, &mut self.costs);

        let was_expensive = flow.is_expensive;
        flow.is_expensive = is_expensive(&self.costs, self.shared, id, flow, now);
        if flow.is_expensive && !was_expensive {
            self.costs.disown(&mut flow.costs);
        }
        self.expensive_running += if flow.is_expensive { flow.running } else { 0 };
        if !flow.tickets.is_empty() {
            class.file(id, flow, |newest| {
                self.waiters[&newest].since < stale_before
            });
        } else if flow.running == 0 && (flow.is_expensive || flow.tag > class.virtual_time) {
            flow.rest = Some(self.resting.add(id));
            self.forget_longest_resting();
        } else if flow.running == 0 {
            self.flows.remove(&id);
        }
    }

    fn forget_longest_resting(&mut self) {
        if let Some(id) = self.resting.forget_beyond(MAX_RESTING) {
            self.flows.remove(&id);
        }
    }
}

impl Class {
    fn unfile(&mut self, FlowId(_, key): FlowId, flow: &mut FlowState) {
        let Some(filed) = flow.filed.take() else {
            return;
        };
        self.turns[filed.group.index()].remove(&(filed.tag, filed.newest, key));
        if let Some((len, oldest)) = filed.arrivals {
            self.lengths.remove(&(len, Reverse(oldest), key));
        }
    }

    fn file(
        &mut self,
        FlowId(_, key): FlowId,
        flow: &mut FlowState,
        is_stale: impl Fn(Ticket) -> bool,
    ) {
        let Some(&newest) = flow.tickets.last() else {
            return;
        };
        let filed = Filing {
            group: Group::new(flow.is_expensive, flow.returned == 0 && is_stale(newest)),
            tag: flow.tag,
            newest,
            arrivals: flow.oldest().map(|oldest| (flow.len(), oldest)),
        };
        self.turns[filed.group.index()].insert((filed.tag, newest, key));
        if let Some((len, oldest)) = filed.arrivals {
            self.lengths.insert((len, Reverse(oldest), key));
        }
        flow.filed = Some(filed);
    }
}

/// Critical requests are kept out of no slot.
#[inline]
fn is_expensive(costs: &Costs, shared: Shared, id: FlowId, flow: &FlowState, now: Nanos) -> bool {
    shared == Shared::Time
        && id.0 != Criticality::Critical
        && costs.is_expensive(&flow.costs, flow.running > 0, now)
}
