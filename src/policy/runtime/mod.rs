//! Applies a policy to a request: a matcher in front of the decision that all limits share.
//!
//! `subject` says what a request is, `finder` and `demand` work out what it owes to which limit,
//! `counting` reads its body where that is needed, and `charging` asks each rule's `limiter`.

mod active;
mod backlog;
mod charging;
mod counting;
mod demand;
mod finder;
mod item;
mod limiter;
mod parameter;
mod rule;
mod subject;

use std::borrow::Cow;

use crate::limits::address::refuse_address;
use crate::middleware::contract::Decision;
use crate::middleware::decision::{Stages, WideAdmission};
use crate::middleware::options::Refusal;
use crate::rejection::Responder;
use crate::request::{RequestHead, Standing};
use crate::search::readings;
use subject::Subject;

pub(crate) use active::ActivePolicy;
pub(super) use counting::Counting;
pub(super) use subject::Hooks;

pub(super) fn decide(
    active: &ActivePolicy,
    hooks: &Hooks,
    responder: &Responder,
    head: &RequestHead<'_>,
    counting: Option<Box<Counting>>,
    pass: &mut WideAdmission,
) -> Decision {
    pass.decide_request(head, responder, |stages| {
        ask(active, hooks, head, counting, stages)
    })
}

fn ask<'a>(
    active: &'a ActivePolicy,
    hooks: &Hooks,
    head: &RequestHead<'_>,
    counting: Option<Box<Counting>>,
    stages: &mut Stages<'a, '_>,
) {
    let policy = &active.policy;
    let all_readings = active.reads_paths.then(|| readings(head.path()));
    let paths = all_readings.as_deref().unwrap_or(&[Cow::Borrowed("/")]);
    let standing = active.addresses.standing(|| active.client.address(head));
    if standing == Standing::Exempt {
        return stages.exempt();
    }
    if standing == Standing::Denied && policy.enabled {
        return refuse_address(stages, &active.counters);
    }
    let exempt_paths = &policy.clients.exempt_paths;
    let is_exempt = |path: &str| exempt_paths.iter().any(|pattern| pattern.matches(path));
    if paths.iter().all(|path| is_exempt(path)) {
        return stages.exempt();
    }
    if active.counters.switch.is_on() {
        return stages.reject(&active.counters, Refusal::blocked());
    }
    if policy.enabled {
        let info = hooks.describe.as_ref().map(|describe| describe.call(head));
        let subject = Subject::new(active, hooks, head, info.as_ref(), paths);
        counting::count_then_charge(active, &subject, counting, stages);
    }
}
