//! Charges keys for what they are given.

use super::costs::OwnCosts;
use super::flow::FlowId;
use super::flow_state::Tag;
use super::{Edit, FairQueue, Flow, Shared, Ticket};
use crate::algorithm::Nanos;

/// A request that has its slots, for [`FairQueue::finish`].
#[derive(Clone, Copy, Debug)]
pub(in crate::algorithm) struct Served {
    flow: FlowId,
    size: u64,
    since: Nanos,
    /// The time that its key was charged for it; `None` if it took nobody's turn.
    estimate: Option<f64>,
}

#[derive(Clone, Copy, PartialEq)]
enum End {
    /// Its time was that of a whole request.
    Whole,
    Broken,
    /// It is long, and was not just stuck.
    Long,
    /// The same, or it may have been.
    Unclear,
}

impl<W> FairQueue<W> {
    /// Gives a waiter its turn. Where time is shared, [`finish`](Self::finish) must follow.
    pub(in crate::algorithm) fn serve(
        &mut self,
        ticket: Ticket,
        now: Nanos,
    ) -> Option<(W, Option<Served>)> {
        let waiter = self.waiters.get(&ticket)?;
        let (id, size, shared) = (waiter.flow, waiter.size, self.shared);
        let (mut estimate, mut start, mut span) = (1.0, 0, 0);
        let (is_in_order, has_own_room) = (self.newest_first.is_none(), self.own_room.is_some());
        // Or virtual time would stand still while new keys keep coming, and a key in debt would
        // starve. Where the newest go first, ties are what lets them, so debts are forgiven instead.
        let drift = |span: Tag, others: usize| Tag::from(is_in_order) * span / (others as Tag + 2);
        let waiter = self.take_out(ticket, now, |edit| {
            match shared {
                Shared::Time => {
                    estimate = edit
                        .costs
                        .estimate(&edit.flow.costs, edit.flow.is_running(), now);
                    edit.start_running(size, now);
                }
                Shared::Size => edit.costs.note(size.max(1) as f64),
            }
            // A key that waits for the room falls behind those that take slots, and must not save up.
            if has_own_room && edit.flow.is_expensive {
                edit.accounts()
                    .into_iter()
                    .for_each(|(it, floor)| it.tag = it.tag.max(floor));
            }
            let Edit { flow, parent, .. } = edit;
            span = flow.span(estimate * size.max(1) as f64);
            start = parent.account.charge(span, now);
            let waiting: u32 = parent.waiting_flows.iter().sum();
            let waiting = waiting as usize - usize::from(flow.tickets.is_empty());
            let own_start = flow.account.charge(span, now);
            parent.virtual_time = parent.virtual_time.max(own_start) + drift(span, waiting);
            flow.note_served();
        })?;
        self.flood = self.flood.saturating_sub(1);
        let class = &mut self.classes[id.class as usize];
        class.virtual_time =
            class.virtual_time.max(start) + drift(span, class.ranked_parents.len());
        let served = Served {
            flow: id,
            size,
            since: now,
            estimate: Some(estimate),
        };
        Some((waiter.owner, (shared == Shared::Time).then_some(served)))
    }

    /// Notes a request that got its slots at `since`, without waiting.
    pub(in crate::algorithm) fn start(
        &mut self,
        flow: Flow,
        size: u64,
        since: Nanos,
        now: Nanos,
    ) -> Served {
        self.latest = self.latest.max(now);
        self.edit(flow.id(), now, |edit| {
            edit.flow.weight = flow.weight;
            edit.start_running(size, since);
        });
        Served {
            flow: flow.id(),
            size,
            since,
            estimate: None,
        }
    }

    /// As [`start`](Self::start) and [`finish`](Self::finish), for a whole request beside which no
    /// one has waited. An ordinary one of an unknown key would leave no state behind, so none is made.
    #[inline]
    pub(in crate::algorithm) fn note_unopposed(
        &mut self,
        flow: Flow,
        size: u64,
        since: Nanos,
        end: Nanos,
    ) {
        let took = end.saturating_sub(since) as f64;
        let has_state = self.classes[flow.criticality as usize]
            .parents
            .get(&flow.parent)
            .is_some_and(|it| it.long_in_a_row > 0)
            || self.flows.contains_key(&flow.id());
        if flow.is_large || self.costs.is_long(took) || has_state {
            let served = self.start(flow, size, since, since);
            return self.finish(&served, true, end);
        }
        self.latest = self.latest.max(end);
        let mut own = OwnCosts::default();
        self.costs.note_time(&mut own, took, self.latest);
        self.costs
            .note_cheap_use(&mut own, took * size.max(1) as f64, self.latest);
    }

    /// The slots are back, and count as used until `end`. With `is_whole`, the time was that of a
    /// whole request.
    pub(in crate::algorithm) fn finish(&mut self, served: &Served, is_whole: bool, end: Nanos) {
        self.settle(served, if is_whole { End::Whole } else { End::Broken }, end);
    }

    /// The request runs on, but has run for so long that it is charged no more.
    pub(in crate::algorithm) fn set_aside(&mut self, served: &Served, is_proved: bool, now: Nanos) {
        self.settle(
            served,
            if is_proved { End::Long } else { End::Unclear },
            now,
        );
    }

    fn settle(&mut self, served: &Served, how: End, end: Nanos) {
        self.latest = self.latest.max(end);
        let now = self.latest;
        let (took, size) = (
            end.saturating_sub(served.since) as f64,
            served.size.max(1) as f64,
        );
        let others_wait = !self.is_empty();
        // Beside requests that are set aside, one that stayed counted for as long may have been stuck.
        let how = match self.own_room {
            Some(room) if how == End::Whole && took >= room.long as f64 => End::Unclear,
            _ => how,
        };
        self.edit(served.flow, now, |edit| {
            let Edit {
                flow,
                parent,
                costs,
                ..
            } = edit;
            if how != End::Broken {
                let is_first = served.flow.parent != 0 && !flow.costs.is_known();
                if is_first && !served.flow.is_large && how != End::Unclear {
                    parent.first_requests.note(took);
                }
                if how == End::Long {
                    flow.sends_only_long = flow.last_usual < Some(served.since);
                    let is_own = flow.sends_only_long && parent.last_usual < Some(served.since);
                    parent.long_in_a_row = parent.long_in_a_row.saturating_add(is_own.into());
                } else if how == End::Whole {
                    (flow.last_usual, flow.sends_only_long) = (Some(now), false);
                    (parent.last_usual, parent.long_in_a_row) = (Some(now), 0);
                }
                costs.note_time(&mut flow.costs, took, now);
                if !flow.is_expensive && !costs.is_expensive(&flow.costs, false, now) {
                    costs.note_cheap_use(&mut flow.costs, took * size, now);
                }
            }
            // One that found a free slot owes only for keeping others waiting longer than usual.
            let usual = others_wait.then(|| costs.mean().unwrap_or(0.0).min(took));
            let paid = served.estimate.or(usual).unwrap_or(took);
            let difference = flow.span((took - paid).abs() * size);
            for (account, virtual_time) in edit.accounts() {
                if served.estimate.is_none() && others_wait {
                    account.tag = account.tag.max(virtual_time);
                }
                account.tag = match took < paid {
                    true => account.tag.saturating_sub(difference),
                    false => account.tag.saturating_add(difference),
                };
                (account.running, account.charged_at) = (account.running - served.size, now);
            }
        });
    }
}

impl Edit<'_> {
    #[inline]
    fn start_running(&mut self, size: u64, now: Nanos) {
        if !self.flow.is_running() {
            self.flow.costs.quiet_since = now;
        }
        for (account, _) in self.accounts() {
            account.running += size;
        }
    }
}
