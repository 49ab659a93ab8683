//! Applies a policy to a request.
//!
//! `subject` says what a request is, `finder` and `demand` work out what it owes to which limit,
//! `counting` reads its body where that is needed, and `pass` takes it all or nothing.

mod active;
mod counting;
mod demand;
mod finder;
mod pass;
mod rule;
mod subject;

use std::sync::Arc;

use crate::gate::contract::Decision;
use crate::limits::address::refuse_address;
use crate::request::{RequestHead, Standing};
use crate::search::readings;
use subject::Subject;

pub use pass::PolicyPass;

pub(crate) use active::ActivePolicy;
pub(super) use subject::Hooks;

/// `earlier` is the pass with which the request's body was read, if it was.
///
/// Nothing is charged before the body is read, so all is charged under one version of the policy.
pub(super) fn decide(
    active: &Arc<ActivePolicy>,
    hooks: &Hooks,
    head: &RequestHead<'_>,
    earlier: Option<PolicyPass>,
) -> Decision<PolicyPass> {
    let policy = &active.policy;
    let paths = readings(head.path());
    let standing = active.addresses.standing(|| active.client.address(head));
    if standing == Standing::Exempt || head.is_exempt() {
        return Decision::Admit(PolicyPass::exempt());
    }
    if standing == Standing::Denied && policy.enabled {
        return Decision::refuse_or_default(refuse_address(&active.ledger));
    }
    let exempt_paths = &policy.clients.exempt_paths;
    let is_exempt = |path: &str| exempt_paths.iter().any(|pattern| pattern.matches(path));
    if paths.iter().all(|path| is_exempt(path)) {
        return Decision::Admit(PolicyPass::exempt());
    }
    if active.ledger.switch.is_on() {
        return Decision::Refuse(active.ledger.reject_blocked());
    }
    if !policy.enabled {
        return Decision::Admit(PolicyPass::default());
    }

    let info = hooks.describe.as_ref().map(|describe| describe.call(head));
    let subject = Subject::new(active, hooks, head, info.as_ref(), &paths);
    counting::count_then_charge(active, &subject, earlier)
}
