//! Charges keys for what they are given.

use super::costs::TIME_UNKNOWN;
use super::flow::FlowId;
use super::flow_state::{FlowState, Tag};
use super::{FairQueue, Flow, Shared, Ticket};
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
        let waiter = self.take_out(ticket, now, |flow, _, costs| {
            match shared {
                Shared::Time => {
                    estimate = costs.estimate(&flow.costs, flow.running > 0, now);
                    flow.start_running(size, now);
                }
                Shared::Size => costs.note(size.max(1) as f64),
            }
            (start, span) = (flow.tag, flow.span(estimate * size.max(1) as f64));
            (flow.tag, flow.charged_at) = (start.saturating_add(span), now);
            flow.note_served();
        })?;
        self.flood = self.flood.saturating_sub(1);
        let class = &mut self.classes[id.0 as usize];
        class.virtual_time = class.virtual_time.max(start);
        if self.newest_first.is_none() {
            // Or it would stand still while new keys keep coming, and a key in debt would starve.
            // Where the newest go first, ties are what lets them, so debts are forgiven instead.
            class.virtual_time += span / (class.lengths.len() as Tag + 2);
        }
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
        self.edit(flow.id(), now, |state, _, _| {
            state.weight = flow.weight;
            state.start_running(size, since);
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
        if self.costs.is_long(took) || self.flows.contains_key(&flow.id()) {
            let served = self.start(flow, size, since, since);
            return self.finish(&served, true, end);
        }
        self.latest = self.latest.max(end);
        let mut own = TIME_UNKNOWN;
        self.costs.note_time(&mut own, took, self.latest);
        self.costs
            .note_cheap_use(&mut own, took * size.max(1) as f64, self.latest);
    }

    /// The slots are back, and count as used until `end`. With `is_whole`, the time was that of a
    /// whole request.
    pub(in crate::algorithm) fn finish(&mut self, served: &Served, is_whole: bool, end: Nanos) {
        self.latest = self.latest.max(end);
        let now = self.latest;
        let (took, size) = (
            end.saturating_sub(served.since) as f64,
            served.size.max(1) as f64,
        );
        let others_wait = !self.is_empty();
        self.edit(served.flow, now, |flow, virtual_time, costs| {
            flow.running -= served.size;
            if is_whole {
                costs.note_time(&mut flow.costs, took, now);
                if !flow.is_expensive && !costs.is_expensive(&flow.costs, false, now) {
                    costs.note_cheap_use(&mut flow.costs, took * size, now);
                }
            }
            match served.estimate {
                Some(charged) if took < charged => {
                    flow.tag = flow.tag.saturating_sub(flow.span((charged - took) * size));
                }
                Some(charged) => {
                    flow.tag = flow.tag.saturating_add(flow.span((took - charged) * size))
                }
                // It found a free slot, so it owes only for keeping others waiting longer than usual.
                None if others_wait => {
                    let beyond = (took - costs.mean().unwrap_or(0.0)).max(0.0);
                    flow.tag = flow
                        .tag
                        .max(virtual_time)
                        .saturating_add(flow.span(beyond * size));
                }
                None => {}
            }
            flow.charged_at = now;
        });
    }
}

impl FlowState {
    #[inline]
    fn start_running(&mut self, size: u64, now: Nanos) {
        if self.running == 0 {
            self.costs.quiet_since = now;
        }
        self.running += size;
    }
}
