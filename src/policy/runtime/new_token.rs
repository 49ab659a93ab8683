//! Verifying a token is work that a client causes, so the rates of its address come first.
//!
//! They are looked at before a token that is new is verified. If anything then refuses the request,
//! it still counts for them, or forged tokens would never use them up.

use super::ActivePolicy;
use super::charging::Known;
use super::demand::{Contents, Demand, Owed};
use super::steps;
use super::subject::Subject;
use crate::middleware::decision::Decision;
use crate::middleware::options::Refusal;
use crate::policy::spec::{Counts, KeyPart};

/// What a request owes to the rates of its address.
pub(super) struct AddressRates(Owed);

impl AddressRates {
    /// `None` unless the request has a token that would have to be verified.
    #[inline]
    pub(super) fn of(active: &ActivePolicy, subject: &mut Subject<'_>) -> Option<Box<Self>> {
        subject
            .has_new_token()
            .then(|| Self::work_out(active, subject))
    }

    fn work_out(active: &ActivePolicy, subject: &mut Subject<'_>) -> Box<Self> {
        let (verifier, mut owed) = (subject.verifier.take(), Owed::default());
        let is_whole = owed.work_out(active, subject, 0, Contents::Unknown);
        let is_of_address = |demand: &mut Demand| {
            let (rule, limit) = (&active.rules[demand.rule], &active.rules[demand.rule].limit);
            let mut bodies = subject.readings.iter().filter_map(|(_, route)| route.body);
            let counts = rule.limiters.get(demand.measure).map(|it| it.0);
            is_whole
                && counts == Some(Counts::Requests)
                && limit.per.contains(&KeyPart::Ip)
                && !(limit.reads_claims() || limit.watch || rule.outranked)
                && !bodies.any(|kind| rule.splits(kind))
        };
        owed.demands.retain(is_of_address);
        subject.verifier = verifier;
        Box::new(Self(owed))
    }

    pub(super) fn refusal(&self, active: &ActivePolicy, subject: &Subject<'_>) -> Option<Refusal> {
        steps::look(active, subject, &self.0).inspect(|_| self.0.sample(active, Known::Head))
    }

    pub(super) fn charge_if_refused(&self, active: &ActivePolicy, decision: &mut Decision<'_>) {
        for (limit, ask, key) in self.0.of_requests(active) {
            let (limit, key) = (limit.clone(), key.to_vec());
            let fine = Box::new(move || limit.fine(&ask, &key));
            decision.admission.needs().fines.push(fine);
        }
    }
}
