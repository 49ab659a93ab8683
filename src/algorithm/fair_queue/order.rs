//! Who goes next, and who is pushed out.
//!
//! A waiter is stale after five times the mean request, but no sooner than a hundredth of `max_wait` and no later
//! than half of it. A full queue drops a stale waiter for a newcomer, and otherwise one of the key with the most
//! waiting, if that has at least two more than the newcomer's.
//!
//! A key that keeps its number of requests steady and loses none has clients that wait for each answer.
//! It stays oldest first once that has held for over 64 turns, and for more turns than it has requests.
//!
//! After an overflow, and until turns outnumber newcomers again, waiters that are twice as old as stale are refused
//! early. Left to time out, they would retry long after the flood.

use super::flow::FlowId;
use super::flow_state::{FlowState, Group, Tag};
use super::reserve::{HeldBack, Standing};
use super::{Criticality, FIRST_ARRIVAL, FLOOD, FairQueue, Flow, Ticket};
use crate::algorithm::Nanos;

/// A waiter is stale after this many usual requests' time...
const STALE_AFTER: f64 = 5.0;
/// ...but within these shares of `max_wait`. No client gives up after a hundredth of it.
const STALE_WITHIN: (u64, u64) = (100, 2);
/// The usual requests by which keys with fresh waiters may get ahead of a key with none.
const LEAD: f64 = 4.0;
/// No one key is to blame for a flood while each has less than one in this many of the waiters.
const NOT_TO_BLAME: usize = 8;

/// The waiter whose turn it is.
#[derive(Clone, Copy, Debug)]
pub(in crate::algorithm) struct Next {
    pub ticket: Ticket,
    pub size: u64,
    pub since: Nanos,
}

/// The first key of a group.
#[derive(Clone, Copy)]
struct Front {
    id: FlowId,
    group: Group,
    /// Its parent's tag and its own, with any lead that it has to allow.
    due: (Tag, Tag),
}

impl Front {
    fn later_by(mut self, span: Tag) -> Self {
        self.due = (
            self.due.0.saturating_add(span),
            self.due.1.saturating_add(span),
        );
        self
    }

    fn or_earlier(self, other: Self) -> Self {
        let is_earlier = match self.id.parent == other.id.parent {
            true => other.due.1 < self.due.1,
            false => other.due.0 < self.due.0,
        };
        if is_earlier { other } else { self }
    }
}

impl<W> FairQueue<W> {
    /// `limit` is the number of slots, of which expensive keys get only some.
    pub(in crate::algorithm) fn next(&mut self, limit: u64, now: Nanos) -> Option<Next> {
        if self.is_empty() {
            return None;
        }
        let mut classes = Criticality::LOWEST_FIRST.into_iter().rev();
        let id = classes.find_map(|class| self.next_key(class, limit, now))?;
        let flow = &self.flows[&id];
        let first = *flow.tickets.first()?;
        let ticket = match self.is_stale(first, now) && !flow.is_patient() {
            true => *flow.tickets.last()?,
            false => first,
        };
        let waiter = &self.waiters[&ticket];
        Some(Next {
            ticket,
            size: waiter.size,
            since: waiter.since,
        })
    }

    fn next_key(&mut self, class: Criticality, limit: u64, now: Nanos) -> Option<FlowId> {
        loop {
            let fronts = Group::ALL.map(|group| self.front(class, group, now));
            // Time alone makes a key stale or expensive. Each is moved once, when it gets to the front.
            let is_misfiled = |front: &&Front| {
                let flow = &self.flows[&front.id];
                let is_stale = |newest: &Ticket| flow.returned == 0 && self.is_stale(*newest, now);
                let is_stale = flow.tickets.last().is_some_and(is_stale);
                let parent = &self.classes[class as usize].parents[&front.id.parent];
                let standing = self
                    .rules()
                    .standing(&self.costs, front.id, flow, parent, now);
                (standing == Standing::Expensive) != flow.is_expensive
                    || front.group != Group::new(standing != Standing::Cheap, is_stale)
            };
            if let Some(front) = fronts.iter().flatten().find(is_misfiled) {
                self.edit(front.id, now, |_| {});
                continue;
            }
            let first = |fronts: &[Option<Front>]| {
                fronts.iter().flatten().copied().reduce(Front::or_earlier)
            };
            let (cheap, held_back) = (first(&fronts[..2]), first(&fronts[2..]));
            let Some(mut held_back) = held_back else {
                return Some(cheap?.id);
            };
            let weight_of = |front: Front| self.flows[&front.id].weight;
            let weights = (cheap.map_or(1, weight_of), weight_of(held_back));
            let (id, flow) = (held_back.id, &self.flows[&held_back.id]);
            let size = self.waiters[flow.tickets.first()?].size;
            if self.is_beyond(
                HeldBack::of(id, flow, flow.is_expensive, size),
                limit,
                weights,
                now,
            ) {
                let flow = &self.flows[&id];
                if flow.is_expensive && self.own_room.is_some() {
                    return Some(cheap?.id);
                }
                // It takes a reserved slot only from cheap keys that are well ahead, whatever the
                // running requests of its kind will yet cost.
                let estimate = self.costs.estimate(&flow.costs, flow.is_running(), now);
                let running = flow.account.running.max(self.expensive_running);
                held_back = held_back.later_by(flow.span(estimate * (running + 1) as f64));
                cheap?;
            }
            return Some(first(&[cheap, Some(held_back)])?.id);
        }
    }

    /// In a queue that stays full, ties go to whoever asked last.
    fn front(&self, class: Criticality, group: Group, now: Nanos) -> Option<Front> {
        let ranked = &self.classes[class as usize];
        // Most groups are empty.
        ranked.ranked_parents.first((), group, false)?;
        let oldest = self.waiters.range(FIRST_ARRIVAL..).next();
        let stays_full = oldest.is_some_and(|(ticket, _)| self.is_stale(*ticket, now));
        let (parents_tag, parent) = ranked.ranked_parents.first((), group, stays_full)?;
        let (tag, (key, is_large)) = ranked.ranked_flows.first(parent, group, stays_full)?;
        let lead = self.costs.mean().filter(|_| group.is_stale).unwrap_or(0.0) * LEAD;
        let id = FlowId {
            key,
            parent,
            class,
            is_large,
        };
        let due = (parents_tag, tag);
        Some(Front { id, group, due }.later_by(self.flows[&id].span(lead)))
    }

    /// The waiter that would make room in a full queue for a newcomer, if any would.
    pub(in crate::algorithm) fn loser_to(&self, newcomer: Flow, now: Nanos) -> Option<Ticket> {
        let (class, most_of_parent, parent) = self.longest_parent()?;
        let own_parent = self.classes[class as usize].parents.get(&newcomer.parent);
        let (own_parents, own_len) = (own_parent.map_or(0, |it| it.len), self.len_of(newcomer));
        let stale = |flow: &FlowState| flow.oldest().filter(|ticket| self.is_stale(*ticket, now));
        let any = |flow: &FlowState| stale(flow).or(flow.tickets.last().copied());
        let longest = self.longest_of(class, parent)?;
        if class > newcomer.criticality {
            return None;
        }
        // With only one more, pushing out would just swap which of the two has more.
        if class < newcomer.criticality || most_of_parent > own_parents + 1 {
            return any(longest);
        }
        match self.longest_of(class, newcomer.parent) {
            Some(sibling) if sibling.len() > own_len + 1 => any(sibling),
            sibling => {
                let own = self.flows.get(&newcomer.id()).map(Box::as_ref);
                [own, sibling, Some(longest)]
                    .into_iter()
                    .flatten()
                    .find_map(stale)
            }
        }
    }

    /// A waiter that a flood has buried: the queue has been full, and newcomers still outnumber the
    /// turns. Kept on, it would give up and ask again long after the flood, and so prolong it.
    pub(in crate::algorithm) fn buried(&self, newcomer: Flow, now: Nanos) -> Option<Ticket> {
        if self.flood == 0 || self.newest_first.is_none() {
            return None;
        }
        let (class, mut most, parent) = self.longest_parent()?;
        if self.classes[class as usize].ranked_parents.len() == 1 {
            most = self.longest_of(class, parent)?.len();
        }
        let oldest = self.waiters.range(FIRST_ARRIVAL..).next();
        let oldest =
            oldest.filter(|(_, it)| it.flow.class == class && class <= newcomer.criticality);
        let ticket = match most * NOT_TO_BLAME <= self.len() {
            true => oldest.map(|(ticket, _)| *ticket),
            false => None,
        };
        let ticket = ticket.or_else(|| self.loser_to(newcomer, now))?;
        let twice_stale = self.stale_before(self.stale_before(now));
        (ticket >= FIRST_ARRIVAL && self.waiters[&ticket].since < twice_stale).then_some(ticket)
    }

    /// The lowest criticality that waits, and there the most that one parent has waiting, and that parent.
    fn longest_parent(&self) -> Option<(Criticality, usize, u64)> {
        Criticality::LOWEST_FIRST.into_iter().find_map(|class| {
            let (most, _, parent) = self.classes[class as usize].ranked_parents.longest(())?;
            Some((class, most, parent))
        })
    }

    /// The flow of this parent with the most waiting.
    fn longest_of(&self, class: Criticality, parent: u64) -> Option<&FlowState> {
        let (_, _, (key, is_large)) = self.classes[class as usize].ranked_flows.longest(parent)?;
        Some(
            &self.flows[&FlowId {
                key,
                parent,
                class,
                is_large,
            }],
        )
    }

    /// A newcomer has found the queue full.
    pub(in crate::algorithm) fn note_full(&mut self) {
        self.flood = FLOOD;
    }

    fn is_stale(&self, ticket: Ticket, now: Nanos) -> bool {
        self.newest_first.is_some()
            && ticket >= FIRST_ARRIVAL
            && self.waiters[&ticket].since < self.stale_before(now)
    }

    pub(super) fn stale_before(&self, now: Nanos) -> Nanos {
        let Some(max_wait) = self.newest_first else {
            return 0;
        };
        let (least, most) = (max_wait / STALE_WITHIN.0, max_wait / STALE_WITHIN.1);
        let usual = self.costs.mean().map(|mean| (STALE_AFTER * mean) as Nanos);
        now.saturating_sub(usual.map_or(most, |usual| usual.clamp(least, most)))
    }
}
