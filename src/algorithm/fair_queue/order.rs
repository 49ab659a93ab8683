//! Who goes next, and who is pushed out.

use super::flow::FlowId;
use super::flow_state::{FlowState, Group, Tag};
use super::{Criticality, FIRST_ARRIVAL, FLOOD, FairQueue, Flow, Ticket, is_expensive};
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
    /// Its tag, and any lead that it has to allow.
    due: Tag,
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
                let is_expensive = is_expensive(&self.costs, self.shared, front.id, flow, now);
                front.group != Group::new(is_expensive, flow.tickets.last().is_some_and(is_stale))
            };
            if let Some(front) = fronts.iter().flatten().find(is_misfiled) {
                self.edit(front.id, now, |_, _, _| {});
                continue;
            }
            let first =
                |fronts: &[Option<Front>]| fronts.iter().flatten().min_by_key(|it| it.due).copied();
            let (cheap, expensive) = (first(&fronts[..2]), first(&fronts[2..]));
            let Some(mut expensive) = expensive else {
                return Some(cheap?.id);
            };
            let flow = &self.flows[&expensive.id];
            let cheap_weight = cheap.map_or(1, |cheap| self.flows[&cheap.id].weight);
            let their_share = limit.saturating_mul(cheap_weight.into())
                / (u64::from(cheap_weight) + u64::from(flow.weight)).max(1);
            let reserve = self
                .costs
                .reserve(now)
                .min(limit / 2)
                .min(their_share.max(1));
            if self.expensive_running >= limit - reserve {
                // It takes a reserved slot only from cheap keys that are well ahead, whatever its
                // running requests will yet cost.
                let estimate = self.costs.estimate(&flow.costs, flow.running > 0, now);
                expensive.due = expensive
                    .due
                    .saturating_add(flow.span(estimate * (flow.running + 1) as f64));
                cheap?;
            }
            return Some(first(&[cheap, Some(expensive)])?.id);
        }
    }

    /// Among keys with the same tag, the one that has waited longest, or in a queue that stays full the
    /// one that asked last.
    fn front(&self, class: Criticality, group: Group, now: Nanos) -> Option<Front> {
        let turns = &self.classes[class as usize].turns[group.index()];
        let &(tag, _, mut key) = turns.first()?;
        let oldest = self.waiters.range(FIRST_ARRIVAL..).next();
        if turns.len() > 1 && oldest.is_some_and(|(ticket, _)| self.is_stale(*ticket, now)) {
            key = turns.range(..=(tag, Ticket::MAX, 0)).next_back()?.2;
        }
        let lead = self.costs.mean().filter(|_| group.is_stale).unwrap_or(0.0) * LEAD;
        let id = FlowId(class, key);
        Some(Front {
            id,
            group,
            due: tag.saturating_add(self.flows[&id].span(lead)),
        })
    }

    /// The waiter that would make room in a full queue for a newcomer, if any would.
    pub(in crate::algorithm) fn loser_to(&self, newcomer: Flow, now: Nanos) -> Option<Ticket> {
        let (class, most, key) = self.longest()?;
        let (longest, own) = (
            &self.flows[&FlowId(class, key)],
            self.flows.get(&newcomer.id()).map(Box::as_ref),
        );
        let stale = |flow: &FlowState| flow.oldest().filter(|ticket| self.is_stale(*ticket, now));
        if class > newcomer.criticality {
            None
        } else if class < newcomer.criticality || most > own.map_or(0, FlowState::len) + 1 {
            // With only one more, pushing out would just swap which of the two keys has more.
            stale(longest).or(longest.tickets.last().copied())
        } else {
            own.and_then(stale).or_else(|| stale(longest))
        }
    }

    /// A waiter that a flood has buried: the queue has been full, and newcomers still outnumber the
    /// turns. Kept on, it would give up and ask again long after the flood, and so prolong it.
    pub(in crate::algorithm) fn buried(&self, newcomer: Flow, now: Nanos) -> Option<Ticket> {
        if self.flood == 0 || self.newest_first.is_none() {
            return None;
        }
        let (class, most, _) = self.longest()?;
        let oldest = self.waiters.range(FIRST_ARRIVAL..).next();
        let oldest = oldest.filter(|(_, it)| it.flow.0 == class && class <= newcomer.criticality);
        let ticket = match most * NOT_TO_BLAME <= self.len() {
            true => oldest.map(|(ticket, _)| *ticket),
            false => None,
        };
        let ticket = ticket.or_else(|| self.loser_to(newcomer, now))?;
        let twice_stale = self.stale_before(self.stale_before(now));
        (ticket >= FIRST_ARRIVAL && self.waiters[&ticket].since < twice_stale).then_some(ticket)
    }

    /// The lowest criticality that waits, and there the most that one key has waiting, and that key.
    fn longest(&self) -> Option<(Criticality, usize, u64)> {
        Criticality::LOWEST_FIRST.into_iter().find_map(|class| {
            let (most, _, key) = *self.classes[class as usize].lengths.last()?;
            Some((class, most, key))
        })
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
