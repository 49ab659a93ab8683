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
mod rule;
mod subject;

use std::borrow::Cow;

use crate::limits::address::check_address;
use crate::middleware::decision::Decision;
use crate::request::{RequestHead, Standing};
use crate::search::readings;
use subject::Subject;

pub(crate) use active::ActivePolicy;
pub(super) use counting::Counting;
pub(super) use subject::Hooks;

/// Gives a counter if the body has to be read first. `counted` is that counter, once it has been.
pub(super) fn ask<'a>(
    active: &'a ActivePolicy,
    hooks: &Hooks,
    head: &RequestHead<'_>,
    counted: Option<Box<Counting>>,
    decision: &mut Decision<'a>,
) -> Option<Box<Counting>> {
    let policy = &active.policy;
    let all_readings = active.reads_paths.then(|| readings(head.path()));
    let paths = all_readings.as_deref().unwrap_or(&[Cow::Borrowed("/")]);
    let exempt_paths = &policy.clients.exempt_paths;
    let is_exempt = |path: &Cow<'_, str>| exempt_paths.iter().any(|pattern| pattern.matches(path));
    let standing = active.addresses.standing(|| active.client.address(head));
    if standing == Standing::Denied && policy.enabled {
        decision.accept(check_address(&active.check, standing));
    } else if standing == Standing::Exempt || paths.iter().all(is_exempt) {
        decision.admission.is_exempt = true;
    } else if !decision.refuse_if_blocked(&active.counters) && policy.enabled {
        let info = hooks.describe.as_ref().map(|describe| describe.call(head));
        let subject = Subject::new(active, hooks, head, info.as_ref(), paths);
        return counting::count_then_charge(active, &subject, counted, decision);
    }
    None
}
