//! A queue that serves its keys in turn, and each key's waiters in order.
//!
//! It is self-clocked fair queueing: a key's turn comes at a virtual time that moves on by
//! cost / weight for each waiter served. A key exists here only while it has waiters.

use std::collections::{BTreeMap, BTreeSet};

/// A place in the queue. Tickets rise with the order of arrival.
pub(super) type Ticket = u64;

#[derive(Debug, Default)]
pub(super) struct FairQueue {
    flows: BTreeMap<u64, Flow>,
    /// Each key by when its first waiter is due, then by that waiter's arrival.
    turns: BTreeSet<(u128, Ticket, u64)>,
    /// Each key by how many waiters it has.
    lengths: BTreeSet<(usize, u64)>,
    virtual_time: u128,
    len: usize,
}

#[derive(Debug)]
struct Flow {
    costs: BTreeMap<Ticket, u64>,
    weight: u32,
    start: u128,
}

impl Flow {
    fn turn(&self, key: u64) -> Option<(u128, Ticket, u64)> {
        let (&ticket, &cost) = self.costs.first_key_value()?;
        let span = (u128::from(cost.max(1)) << 32) / u128::from(self.weight.max(1));
        Some((self.start.saturating_add(span), ticket, key))
    }
}

impl FairQueue {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(super) fn push(&mut self, key: u64, weight: u32, ticket: Ticket, cost: u64) {
        self.edit(key, |flow| {
            flow.weight = weight;
            flow.costs.insert(ticket, cost);
        });
    }

    pub(super) fn remove(&mut self, key: u64, ticket: Ticket) {
        self.edit(key, |flow| {
            flow.costs.remove(&ticket);
        });
    }

    /// Removes the waiter whose turn it is, if `fits` accepts its cost.
    pub(super) fn pop_if(&mut self, fits: impl FnOnce(u64) -> bool) -> Option<(Ticket, u64)> {
        let &(due, ticket, key) = self.turns.first()?;
        let cost = *self.flows.get(&key)?.costs.get(&ticket)?;
        if !fits(cost) {
            return None;
        }
        self.virtual_time = self.virtual_time.max(due);
        self.edit(key, |flow| {
            flow.start = due;
            flow.costs.remove(&ticket);
        });
        Some((ticket, cost))
    }

    /// Whether some key has so many waiters that one of them would make room for `newcomer`. It
    /// does not if that would only swap which of the two has more.
    pub(super) fn would_push_out_for(&self, newcomer: u64) -> bool {
        let own = self.flows.get(&newcomer).map_or(0, |flow| flow.costs.len());
        self.lengths
            .last()
            .is_some_and(|longest| longest.0 > own + 1)
    }

    /// Makes room for `newcomer` by removing the latest waiter of the key with the most.
    pub(super) fn push_out_for(&mut self, newcomer: u64) -> Option<Ticket> {
        let &(_, key) = self
            .lengths
            .last()
            .filter(|_| self.would_push_out_for(newcomer))?;
        let (&ticket, _) = self.flows.get(&key)?.costs.last_key_value()?;
        self.remove(key, ticket);
        Some(ticket)
    }

    /// Changes one key's waiters, and keeps the two orders in step with them.
    fn edit(&mut self, key: u64, change: impl FnOnce(&mut Flow)) {
        let flow = self.flows.entry(key).or_insert_with(|| Flow {
            costs: BTreeMap::new(),
            weight: 1,
            start: self.virtual_time,
        });
        if let Some(turn) = flow.turn(key) {
            self.turns.remove(&turn);
            self.lengths.remove(&(flow.costs.len(), key));
        }
        self.len -= flow.costs.len();
        change(flow);
        self.len += flow.costs.len();
        if let Some(turn) = flow.turn(key) {
            self.turns.insert(turn);
            self.lengths.insert((flow.costs.len(), key));
        } else {
            self.flows.remove(&key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_leave_nothing_behind() {
        let mut queue = FairQueue::default();
        for key in 0..1_000 {
            queue.push(key, 1, key, 1);
            if key % 2 == 0 {
                queue.remove(key, key);
            } else {
                assert_eq!(queue.pop_if(|_| true), Some((key, 1)));
            }
        }
        assert!(queue.is_empty() && queue.flows.is_empty());
        assert!(queue.turns.is_empty() && queue.lengths.is_empty());
    }

    #[test]
    fn a_key_that_keeps_coming_back_cannot_starve_a_backlog() {
        let mut queue = FairQueue::default();
        (0..10).for_each(|ticket| queue.push(1, 1, ticket, 1));
        queue.push(2, 1, 100, 1);
        let mut backlog_served = 0;
        for next in 101..121 {
            match queue.pop_if(|_| true) {
                Some((100.., _)) => queue.push(2, 1, next, 1),
                _ => backlog_served += 1,
            }
        }
        assert_eq!(backlog_served, 10);
    }
}
