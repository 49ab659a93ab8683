//! Puts what a request owes to a policy's limits on the stages of its decision.

use std::sync::Arc;

use super::ActivePolicy;
use super::demand::{Demand, Owed, Size};
use super::limiter::Limiter;
use super::rule::Rule;
use super::subject::Subject;
use crate::algorithm::SlotAsk;
use crate::limits::rate::{Bill, Deposit, Meter, Terms};
use crate::middleware::decision::Stages;
use crate::policy::spec::Counts;
use crate::request::BodyLength;

/// What a request owes to one measure of one rule.
#[derive(Clone, Copy)]
pub(super) struct Dues<'r> {
    pub rule: &'r Rule,
    /// One for each key.
    pub demands: &'r [Demand],
    pub counts: Counts,
    whole: &'r Size,
    pub length: BodyLength,
}

impl Dues<'_> {
    /// The cost of the whole request.
    pub(super) fn whole(&self) -> u64 {
        self.whole.cost(self.counts, self.demands[0].by_item)
    }

    /// The one demand, if it is for tokens with no option to heed.
    #[inline(always)]
    pub(super) fn plain_demand(&self) -> Option<&Demand> {
        let is_plain = self.rule.terms.are_plain() && self.counts != Counts::Bytes;
        match self.demands {
            [demand] if is_plain && demand.share.is_none() => Some(demand),
            _ => None,
        }
    }
}

/// The demands for slots among those of a request.
#[derive(Default)]
pub(super) struct DueSlots {
    count: usize,
    pub are_enforced: bool,
}

impl Owed {
    /// The request is refused after its body was read, and still counts as a request.
    pub(super) fn charge_for_refusal(&self, active: &ActivePolicy, stages: &mut Stages<'_, '_>) {
        stages.refuse_at_a_cost();
        self.request_bills(active)
            .for_each(|(meter, bill, terms)| meter.fine(&bill, terms));
    }

    pub(super) fn take_deposits(&self, active: &ActivePolicy) -> Vec<Deposit> {
        let bills = self.request_bills(active);
        bills
            .filter_map(|(meter, bill, terms)| meter.deposit(&bill, terms))
            .collect()
    }

    /// What it owes to each `rate`.
    fn request_bills<'a>(
        &'a self,
        active: &'a ActivePolicy,
    ) -> impl Iterator<Item = (&'a Arc<Meter>, Bill, &'a Terms)> {
        self.demands.iter().filter_map(|demand| {
            let rule = &active.rules[demand.rule];
            let (Counts::Requests, Limiter::Bucket(meter, _)) =
                rule.limiters.get(demand.measure)?
            else {
                return None;
            };
            let bill = Bill {
                key: demand.key(),
                cost: demand.cost,
                ..Bill::default()
            };
            Some((meter, bill, &rule.terms))
        })
    }

    /// Asks all limits but for their slots. With `is_early`, it only looks for a refusal that the
    /// head alone already earns.
    pub(super) fn charge<'a>(
        &self,
        active: &'a ActivePolicy,
        subject: &Subject<'_>,
        stages: &mut Stages<'a, '_>,
        length: BodyLength,
        is_early: bool,
    ) -> DueSlots {
        if let Some(criticality) = subject.criticality(self.criticality) {
            stages.set_criticality(criticality);
        }
        let mut slots = DueSlots::default();
        for demands in self.demands.chunk_by(|a, b| a.rule == b.rule) {
            let rule = &active.rules[demands[0].rule];
            let mut headers = active.responder.headers;
            stages.count_in(&rule.counters);
            if !is_early && demands.iter().any(|demand| demand.lacks_key) {
                rule.note_keyless();
            }
            for demands in demands.chunk_by(|a, b| a.measure == b.measure) {
                match rule.limiters.get(demands[0].measure) {
                    None => {}
                    Some((Counts::Operations, _)) if is_early => {}
                    Some((_, Limiter::Slots(..))) => {
                        slots.count += demands.len();
                        slots.are_enforced |= !rule.counters.watches();
                    }
                    Some(&(counts, ref limiter)) => {
                        let dues = Dues {
                            rule,
                            demands,
                            counts,
                            whole: &self.whole,
                            length,
                        };
                        limiter.ask(stages, dues, &mut headers);
                    }
                }
            }
        }
        slots
    }

    /// Slots come last, so that a request which needs only one limit's can take them at once.
    pub(super) fn want_slots<'a>(
        &self,
        due: &DueSlots,
        active: &'a ActivePolicy,
        subject: &Subject<'_>,
        stages: &mut Stages<'a, '_>,
    ) {
        match due.count {
            0 => return,
            1 => stages.ask_last(),
            _ => {}
        }
        for demand in &self.demands {
            let measure = active.rules[demand.rule].limiters.get(demand.measure);
            let Some((counts, Limiter::Slots(slots, _))) = measure else {
                continue;
            };
            let flow = demand.flow(stages).unwrap_or_default();
            let mut ask = SlotAsk::new(demand.digest, demand.cost, flow);
            ask.whole = self.whole.cost(*counts, demand.by_item);
            if demand.digest.or(flow.key).is_some() {
                ask.address = subject.origin();
            }
            slots.want(stages, &ask, demand.portable());
        }
    }
}
