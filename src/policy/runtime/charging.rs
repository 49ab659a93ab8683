//! Asks a policy's limits for what a request owes to them.

use std::mem::take;
use std::sync::Arc;

use super::ActivePolicy;
use super::demand::{Demand, Owed};
use super::limiter::Limiter;
use super::rule::Rule;
use super::subject::Subject;
use crate::algorithm::{Quota, SlotAsk};
use crate::limits::body::cap_body;
use crate::limits::rate::{Deposit, RateLimit, TokenAsk};
use crate::middleware::decision::Decision;
use crate::middleware::options::Refusal;
use crate::policy::spec::{Counts, Measure};
use crate::rejection::{QuotaHeaders, Reason, Unit};
use crate::request::BodyLength;

/// How much of a request is known. Before all is, limits only look for a refusal that is certain.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Known {
    Head,
    Part,
    All,
}

impl Owed {
    pub(super) fn charge<'a>(
        &self,
        active: &'a ActivePolicy,
        subject: &Subject<'_>,
        decision: &mut Decision<'a>,
        length: BodyLength,
        known: Known,
    ) {
        decision.criticality = subject.criticality(self.criticality);
        for demands in self.demands.chunk_by(|a, b| a.rule == b.rule) {
            let rule = &active.rules[demands[0].rule];
            // Quota headers name each limit once, so its first bucket takes them.
            let mut headers = active.responder.headers;
            decision.count_in(&rule.counters);
            if known == Known::All && demands.iter().any(|demand| demand.key.is_missing) {
                rule.note_keyless();
            }
            for demands in demands.chunk_by(|a, b| a.measure == b.measure) {
                let Some((counts, limiter)) = rule.limiters.get(demands[0].measure) else {
                    continue;
                };
                let whole = |demand: &Demand| self.whole.cost(*counts, demand.by_item);
                let planned = || demands[0].planned(rule).and_then(Measure::most);
                match limiter {
                    _ if known == Known::Head && *counts == Counts::Operations => {}
                    Limiter::Bucket(limit, quota) => {
                        let paced = Some(length).filter(|_| *counts == Counts::Bytes);
                        // What keys beyond the cap owe to the bucket that they share. One by one, they
                        // could drain it against each other, and the request would never pass.
                        let mut further: Option<u64> = None;
                        for demand in demands {
                            if demands.len() > 1 && is_beyond_cap(limit, quota, demand) {
                                further = Some(demand.cost.saturating_add(further.unwrap_or(0)));
                            } else {
                                let (of, headers) = ((subject, rule, limit), take(&mut headers));
                                take_tokens(decision, of, demand, paced, headers);
                            }
                        }
                        if let Some(cost) = further {
                            let ask = TokenAsk {
                                cost: cost.min(whole(&demands[0])).min(quota.max_burst()),
                                flow: demands[0].flow(decision),
                                headers: take(&mut headers),
                                ..TokenAsk::default()
                            };
                            decision.take_tokens(limit, &ask, &[]);
                        }
                    }
                    Limiter::Slots(..) if known == Known::Head => {}
                    Limiter::Slots(limit, _) => {
                        for demand in demands {
                            let flow = self.whole.weigh(demand.flow(decision).unwrap_or_default());
                            let mut ask = SlotAsk::new(demand.key.digest, demand.cost, flow)
                                .with_plan(planned())
                                .with_address(|| subject.origin());
                            ask.whole = whole(demand);
                            decision.accept(limit.ask(ask, demand.key_bytes()));
                        }
                    }
                    Limiter::MaxBody(max) => {
                        decision.accept(cap_body(&rule.counters, planned().unwrap_or(*max), length))
                    }
                    Limiter::MaxOperations(max) => {
                        let max = planned().unwrap_or(*max);
                        let costs = demands.iter().map(|demand| demand.cost);
                        let operations = costs.fold(0, u64::saturating_add).min(whole(&demands[0]));
                        if operations > max {
                            let detail = format_args!(
                                "allows {max} operations in a request, and this has {operations}"
                            );
                            decision.refuse(Refusal::new(
                                &rule.counters,
                                Reason::TooManyOperations,
                                detail,
                            ));
                        }
                    }
                }
            }
        }
    }

    /// For advice. Call it once for a request, when it is charged or has been refused.
    #[inline]
    pub(super) fn sample(&self, active: &ActivePolicy, known: Known) {
        for demand in self
            .demands
            .iter()
            .filter(|_| active.counters.switch.samples())
        {
            let rule = &active.rules[demand.rule];
            if let Some((counts, Limiter::Bucket(limit, _))) = rule.limiters.get(demand.measure)
                && (known == Known::All || *counts != Counts::Operations)
            {
                limit.sample(&demand.token_ask(rule));
            }
        }
    }

    /// The request is refused after its body was read, and still counts as a request. Its tokens
    /// go back first, so that it is charged for just that.
    pub(super) fn charge_for_refusal(&self, active: &ActivePolicy, decision: &mut Decision<'_>) {
        decision.admission.needs().is_charged = true;
        decision.admission.refund();
        self.of_requests(active)
            .for_each(|(limit, ask, key)| limit.fine(&ask, key));
    }

    pub(super) fn take_deposits(&self, active: &ActivePolicy) -> Vec<Deposit> {
        self.of_requests(active)
            .filter_map(|(limit, ask, _)| limit.deposit(&ask))
            .collect()
    }

    /// What it owes to each `rate`, with the key's bytes.
    pub(super) fn of_requests<'a>(
        &'a self,
        active: &'a ActivePolicy,
    ) -> impl Iterator<Item = (&'a Arc<RateLimit>, TokenAsk, &'a [u8])> {
        self.demands.iter().filter_map(|demand| {
            let rule = &active.rules[demand.rule];
            match rule.limiters.get(demand.measure)? {
                (Counts::Requests, Limiter::Bucket(limit, _)) => {
                    Some((limit, demand.token_ask(rule), demand.key_bytes()))
                }
                _ => None,
            }
        })
    }
}

/// Whether the demand's key would be charged to the bucket that keys beyond the cap share.
fn is_beyond_cap(limit: &RateLimit, quota: &Quota, demand: &Demand) -> bool {
    let state = &limit.state;
    let has_room = |key| state.buckets.has_room_for(key, state.counters.clock.now());
    limit.store.is_none()
        && state.unit != Unit::Download
        && demand.cost <= quota.max_burst()
        && !demand.key.digest.is_none_or(has_room)
}

/// `paced` is the body's length, if the tokens are its bytes.
#[inline]
fn take_tokens(
    decision: &mut Decision<'_>,
    (subject, rule, limit): (&Subject<'_>, &Rule, &Arc<RateLimit>),
    demand: &Demand,
    paced: Option<BodyLength>,
    headers: QuotaHeaders,
) {
    let mut ask = demand.token_ask(rule);
    (ask.flow, ask.headers) = (demand.flow(decision), headers);
    let alerting = |key: &[_]| limit.alerting(&subject.hooks.thresholds[&rule.name], key.to_vec());
    let alerting = demand.key_texts.as_deref().map(|key| alerting(key));
    let limit = alerting.as_ref().unwrap_or(limit);
    let paced = paced.filter(|_| !demand.by_item);
    decision.charge(limit, &ask, demand.key_bytes(), paced);
}
