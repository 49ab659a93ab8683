//! The one fair queue: for slots, tokens, memory and the backlog. It has no lock and no wakers.
//!
//! **Who goes next.** The highest criticality does. Within it, the key that has had the least for
//! its weight: this is start-time fair queueing, where a key's *tag* moves on by what it is given,
//! and a key that joins starts at the tag that was served last, so that idling earns no credit.
//! Where the cost is slot time, a key is charged an estimate at once, so that it cannot take every
//! free slot, and the difference when the request ends.
//!
//! **Two levels.** Each key has a *parent*, such as its address. Parents take turns in the same way, and
//! a parent's turn goes to the key of its own that has had the least. On one level, all keys have the
//! same parent.
//!
//! **When the queue stays full**, its oldest waiters are the likeliest to have given up, and serving
//! them first can keep every answer too late for ever. With `newest_first`, a key whose oldest
//! waiter is *stale* is served from its newest, and a key that has only stale waiters lets the
//! others get a few turns ahead. It is only a few, so shares still hold among patient keys.
//!
//! **Who is pushed out** of a full queue: the lowest criticality, and there the parent and then the key
//! with the most waiting. With one key and one criticality, all of this is first come, first served.
//!
//! Every call takes logarithmic time, and a key takes memory only while it waits, runs or is one
//! of the last few that left in debt.
//!
//! | Waits for | Use it through | Keys share |
//! |---|---|---|
//! | Slots | `algorithm/slots/`, one for each `per` key | Time: an estimate at admission, corrected when the request ends |
//! | Tokens, with `fair_by` or criticality | A turnstile: one slot, or eight with a store, whose holder books tokens | Sizes |
//! | Memory | `algorithm/budget/` | Sizes |
//! | The backlog | A turnstile that never opens, which only bounds the delayed writes and picks who makes room | |

mod account;
mod costs;
mod flow;
mod flow_state;
mod order;
mod ranking;
mod reserve;

#[cfg(all(test, not(weir_loom)))]
mod tests;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use super::Nanos;
use super::resting::Resting;
use costs::Costs;
use flow::FlowId;
use flow_state::{Account, FlowState, Group, Parent, Tag};
use ranking::{Filing, Ranking};
use reserve::Standing;

pub use flow::Criticality;

pub(super) use account::Served;
pub(crate) use flow::Flow;
pub(super) use order::Next;
pub(super) use reserve::OwnRoom;

/// A place in the queue. Tickets rise with the order of arrival.
pub(super) type Ticket = u64;

/// Lower tickets are those of requests that come back for slots which they have lost. They go first
/// within their key, and are not counted or pushed out: their service has begun.
const FIRST_ARRIVAL: Ticket = 1 << 62;
/// Keys that keep their debt or their record while they have no requests.
const MAX_RESTING: usize = 1_024;
/// The turns that end a flood; see `FairQueue::flood`.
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
    /// The owner of slots keeps these two up to date.
    pub own_room: Option<OwnRoom>,
    pub slots_used: u64,
    waiters: BTreeMap<Ticket, Waiter<W>>,
    returned: usize,
    tickets: u64,
    flows: BTreeMap<FlowId, Box<FlowState>>,
    resting: Resting<FlowId>,
    /// By criticality.
    classes: [Class; 3],
    costs: Costs,
    /// What the running requests of expensive keys have, and how many of theirs wait.
    expensive_running: u64,
    expensive_waiting: usize,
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
    /// The tag of a parent that was served last.
    virtual_time: Tag,
    parents: BTreeMap<u64, Box<Parent>>,
    ranked_parents: Ranking<(), u64>,
    /// For each parent, by key and by whether the flow is of large requests.
    ranked_flows: Ranking<u64, (u64, bool)>,
}

/// A flow that is being changed.
struct Edit<'a> {
    flow: &'a mut FlowState,
    parent: &'a mut Parent,
    costs: &'a mut Costs,
    /// That of the parents.
    virtual_time: Tag,
}

impl Edit<'_> {
    /// Both levels keep the same books, each by its own virtual time.
    fn accounts(&mut self) -> [(&mut Account, Tag); 2] {
        [
            (&mut self.flow.account, self.parent.virtual_time),
            (&mut self.parent.account, self.virtual_time),
        ]
    }
}

impl<W> FairQueue<W> {
    pub(super) fn new(shared: Shared) -> Self {
        Self {
            shared,
            newest_first: None,
            own_room: None,
            slots_used: 0,
            waiters: BTreeMap::new(),
            returned: 0,
            tickets: 0,
            flows: BTreeMap::new(),
            resting: Resting::default(),
            classes: Default::default(),
            costs: Costs::default(),
            expensive_running: 0,
            expensive_waiting: 0,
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
        self.edit(id, since, |edit| {
            for (account, virtual_time) in edit.accounts() {
                account.join(virtual_time, shared == Shared::Time, since);
            }
            edit.flow.weight = weight;
            edit.flow.returned += usize::from(ticket < FIRST_ARRIVAL);
            edit.flow.tickets.insert(ticket);
            edit.parent.newest = ticket;
        });
        ticket
    }

    pub(super) fn owner_mut(&mut self, ticket: Ticket) -> Option<&mut W> {
        Some(&mut self.waiters.get_mut(&ticket)?.owner)
    }

    /// Takes out a waiter that is not served. It costs its key nothing.
    pub(super) fn remove(&mut self, ticket: Ticket, now: Nanos) -> Option<(W, u64)> {
        let (size, shared) = (self.waiters.get(&ticket)?.size, self.shared);
        let waiter = self.take_out(ticket, now, |Edit { flow, costs, .. }| {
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
        change: impl FnOnce(&mut Edit<'_>),
    ) -> Option<Waiter<W>> {
        let waiter = self.waiters.remove(&ticket)?;
        self.returned -= usize::from(ticket < FIRST_ARRIVAL);
        self.edit(waiter.flow, now, |edit| {
            edit.flow.tickets.remove(&ticket);
            edit.flow.returned -= usize::from(ticket < FIRST_ARRIVAL);
            change(edit);
        });
        Some(waiter)
    }

    /// Changes one flow, and keeps its parent and the rankings in step with it.
    fn edit(&mut self, id: FlowId, now: Nanos, change: impl FnOnce(&mut Edit<'_>)) {
        let stale_before = if self.is_empty() {
            0
        } else {
            self.stale_before(now)
        };
        let rules = self.rules();
        let class = &mut self.classes[id.class as usize];
        let parent = class.parents.entry(id.parent).or_default();
        let flow = self.flows.entry(id).or_insert_with(|| {
            parent.flows += 1;
            Box::new(FlowState::new(parent.first_requests.as_guess()))
        });
        self.resting.remove(flow.rest.take());
        let (len, running, was_expensive) = (flow.len(), flow.account.running, flow.is_expensive);

        change(&mut Edit {
            flow,
            parent,
            costs: &mut self.costs,
            virtual_time: class.virtual_time,
        });

        let standing = rules.standing(&self.costs, id, flow, parent, now);
        flow.is_expensive = standing == Standing::Expensive;
        if flow.is_expensive && !was_expensive {
            self.costs.disown(&mut flow.costs);
        }
        self.expensive_waiting -= len * usize::from(was_expensive);
        self.expensive_waiting += flow.len() * usize::from(flow.is_expensive);
        parent.len = parent.len - len + flow.len();
        self.expensive_running -= running * u64::from(was_expensive);
        self.expensive_running += flow.account.running * u64::from(flow.is_expensive);

        let filing = flow.tickets.last().map(|&newest| {
            let is_stale = flow.returned == 0 && self.waiters[&newest].since < stale_before;
            Filing {
                groups: Group::new(standing != Standing::Cheap, is_stale).alone(),
                tag: flow.account.tag,
                newest,
                arrivals: flow.oldest().map(|oldest| (flow.len(), oldest)),
            }
        });
        let before = std::mem::replace(&mut flow.account.filed, filing);
        let (flows, parents) = (&mut class.ranked_flows, &mut class.ranked_parents);
        refile(flows, parents, id, parent, before, filing);

        if filing.is_some() || flow.is_running() {
            return;
        }
        // The last flow of a parent also keeps that parent's debt.
        let keeps_parent = id.parent != 0 && parent.flows == 1;
        let is_in_debt = flow.account.tag > parent.virtual_time
            || (keeps_parent && parent.account.tag > class.virtual_time);
        let forgotten = if flow.is_expensive || is_in_debt {
            flow.rest = Some(self.resting.add(id));
            self.resting.forget_beyond(MAX_RESTING)
        } else {
            Some(id)
        };
        if let Some(id) = forgotten {
            self.forget(id);
        }
    }

    fn forget(&mut self, id: FlowId) {
        self.flows.remove(&id);
        if let Entry::Occupied(mut parent) =
            self.classes[id.class as usize].parents.entry(id.parent)
        {
            parent.get_mut().flows -= 1;
            if parent.get().flows == 0 {
                parent.remove();
            }
        }
    }
}

/// Moves a flow from where it stood `before` to where it stands `after`, and its parent with it.
fn refile(
    flows: &mut Ranking<u64, (u64, bool)>,
    parents: &mut Ranking<(), u64>,
    id: FlowId,
    parent: &mut Parent,
    before: Option<Filing>,
    after: Option<Filing>,
) {
    let member = (id.key, id.is_large);
    before.inspect(|filing| flows.unfile(id.parent, member, *filing));
    after.inspect(|filing| flows.file(id.parent, member, *filing));
    for (group, count) in parent.waiting_flows.iter_mut().enumerate() {
        let is_in = |filing: Option<Filing>| u32::from(filing.is_some_and(|it| it.groups[group]));
        *count = *count - is_in(before) + is_in(after);
    }

    if let Some(filing) = parent.account.filed.take() {
        parents.unfile((), id.parent, filing);
    }
    if parent.waiting_flows != [0; 4] {
        let longest = flows.longest(id.parent);
        let filing = Filing {
            groups: parent.waiting_flows.map(|count| count > 0),
            tag: parent.account.tag,
            newest: parent.newest,
            arrivals: longest.map(|(_, oldest, _)| (parent.len, oldest)),
        };
        parents.file((), id.parent, filing);
        parent.account.filed = Some(filing);
    }
}
