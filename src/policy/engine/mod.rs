//! Applies a policy to a request.
//!
//! `subject` says what a request is, `finder` and `demand` work out what it owes to which limit,
//! `counting` reads its body where that is needed, and `pass` takes it all or nothing.

mod counting;
mod demand;
mod finder;
mod pass;
mod rule;
mod running;
mod subject;

use std::sync::Arc;

use crate::layer::decide::refuse_address;
use crate::layer::gate::Step;
use crate::request::{RequestHead, Standing};
use crate::search::readings;
use subject::Subject;

pub use pass::PolicyPass;

pub(crate) use running::Running;
pub(super) use subject::Hooks;

/// `earlier` is the pass with which the request's body was read, if it was.
///
/// Nothing is charged before the body is read, so all is charged under one version of the policy.
pub(super) fn decide(
    running: &Arc<Running>,
    hooks: &Hooks,
    head: &RequestHead<'_>,
    earlier: Option<PolicyPass>,
) -> Step<PolicyPass> {
    let policy = &running.policy;
    let paths = readings(head.path());
    let standing = running.addresses.standing(|| running.client.address(head));
    if standing == Standing::Exempt || head.is_exempt() {
        return Step::Go(PolicyPass::exempt());
    }
    if standing == Standing::Denied && policy.enabled {
        return Step::refuse_or_default(refuse_address(&running.ledger));
    }
    let exempt_paths = &policy.clients.exempt_paths;
    let is_exempt = |path: &str| exempt_paths.iter().any(|pattern| pattern.matches(path));
    if paths.iter().all(|path| is_exempt(path)) {
        return Step::Go(PolicyPass::exempt());
    }
    if running.ledger.switch.is_on() {
        return Step::Refuse(running.ledger.reject_blocked());
    }
    if !policy.enabled {
        return Step::Go(PolicyPass::default());
    }

    let info = hooks.describe.as_ref().map(|describe| describe.call(head));
    let subject = Subject::new(running, hooks, head, info.as_ref(), &paths);
    counting::count_then_charge(running, &subject, earlier)
}
