//! Puts what a request owes to a policy's limits on the stages of its decision.

use std::sync::Arc;

use super::ActivePolicy;
use super::demand::{Demand, Owed};
use super::limiter::Limiter;
use super::rule::Rule;
use super::subject::Subject;
use crate::gate::decision::Stages;
use crate::limits::rate::{Bill, Deposit, Meter, Terms};
use crate::policy::spec::{Counts, Measure};
use crate::rejection::QuotaHeaders;
use crate::request::BodyLength;

/// What a request owes to one measure of one rule.
pub(super) struct Dues<'r> {
    pub rule: &'r Rule,
    /// One for each key.
    pub demands: &'r [Demand],
    pub counts: Counts,
    /// The cost of the whole request.
    pub whole: u64,
    pub length: BodyLength,
    /// The quota headers, until a bucket of the rule has taken them.
    pub headers: QuotaHeaders,
    /// The body is yet to be read.
    pub is_early: bool,
}

impl Dues<'_> {
    /// The one demand, if it is for tokens with no option to heed.
    #[inline(always)]
    pub(super) fn plain_demand(&self) -> Option<&Demand> {
        let is_plain = self.rule.terms.are_plain()
            & (self.headers == QuotaHeaders::None)
            & (self.counts != Counts::Bytes);
        match self.demands {
            [demand] if is_plain && demand.share.is_none() => Some(demand),
            _ => None,
        }
    }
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
            let (Measure::Rate(_), Limiter::Bucket(meter, _)) = rule.measure(demand.measure)?
            else {
                return None;
            };
            let bill = Bill {
                key: demand.key.clone(),
                cost: demand.cost,
                ..Bill::default()
            };
            Some((meter, bill, &rule.terms))
        })
    }

    /// With `is_early`, it only looks for a refusal that the head alone already earns.
    pub(super) fn charge<'a>(
        &self,
        active: &'a ActivePolicy,
        subject: &Subject<'_>,
        stages: &mut Stages<'a, '_>,
        length: BodyLength,
        is_early: bool,
    ) {
        if let Some(criticality) = subject.criticality(self.criticality) {
            stages.set_criticality(criticality);
        }
        for demands in self.demands.chunk_by(|a, b| a.rule == b.rule) {
            let rule = &active.rules[demands[0].rule];
            let mut headers = active.responder.headers;
            stages.count_in(&rule.ledger);
            if !is_early && demands.iter().any(|demand| demand.lacks_key) {
                rule.note_keyless();
            }
            for demands in demands.chunk_by(|a, b| a.measure == b.measure) {
                let Some((measure, limiter)) = rule.measure(demands[0].measure) else {
                    continue;
                };
                let counts = measure.counts();
                let mut dues = Dues {
                    rule,
                    demands,
                    counts,
                    whole: self.whole.cost(counts, demands[0].by_item),
                    length,
                    headers,
                    is_early,
                };
                if !(is_early && counts == Counts::Operations) {
                    limiter.ask(subject, stages, &mut dues);
                }
                headers = dues.headers;
            }
        }
    }
}
