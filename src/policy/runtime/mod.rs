//! Applies a policy to a request: a matcher in front of the decision that all limits share.
//!
//! `ask` sees to addresses, the block, bans and tokens, and then calls `steps` for the limits.
//! `subject` says what a request is, `finder` and `reading` work out its
//! `demand` on each limit, `counting` counts its body, and `charging` asks each rule's `limiter`.
//!
//! A new kind of limit is either a measure of a named limit or a section of its own:
//!
//! | Under `policy/` | A measure, as `max_body` is | A section, as `[backlog]` is |
//! |---|---|---|
//! | The document | A `Measure` in `spec/measure.rs`, with its key, its reading and its builder method | A file like `spec/backlog.rs`, a field in `spec/policy.rs`, and its lines in `spec/read/mod.rs` and `spec/write.rs`. `spec/needs.rs` counts it as a limit, and warns of what the application must supply. |
//! | Applied | `runtime/limiter.rs` makes its state and calls its function in `crate::limits` | A file like `runtime/backlog.rs`, which `runtime/active.rs` keeps and tunes, and `runtime/steps.rs` asks. `layer.rs` takes what the application supplies. |
//! | Its figures | Those of its limit | A field of `PolicyStats` in `handle.rs`, and outside `policy/` its name in `stats/snapshot.rs` and `stats/sources.rs` |
//!
//! The compiler names each `match` that a measure needs. It does not find all that a section needs. A policy
//! skips what none of its limits reads, so one that needs the path or the length must also set
//! `reads_paths` or `reads_length` in `runtime/active.rs`.

mod active;
mod backlog;
mod charging;
mod counting;
mod demand;
mod finder;
mod follow;
mod item;
mod itemize;
mod jwt;
mod limiter;
mod new_token;
mod reading;
mod rule;
mod steps;
mod strangers;
mod subject;

use std::borrow::Cow;

use super::RequestInfo;
use crate::algorithm::digest;
use crate::key::ApiKey;
use crate::limits::address::check_address;
use crate::middleware::decision::{Decision, Effort, Turns};
use crate::middleware::options::{Caller, ClientKey, Refusal};
use crate::request::{RequestHead, Standing};
use crate::search::{Count, readings};
use counting::Counting;
use new_token::AddressRates;
use subject::Subject;

pub(crate) use active::ActivePolicy;
pub(super) use subject::Hooks;

/// What has been found out about a request that is asked about more than once.
#[derive(Default)]
pub(super) struct Findings {
    /// `describe` is called once, with the request's own extensions.
    pub info: Option<RequestInfo>,
    pub counting: Option<Box<Counting>>,
}

#[must_use]
pub(super) enum Asked {
    Done,
    /// The limits have only looked, and the body has to be read first.
    ForBody(Box<Counting>),
    /// It takes more effort, and nothing has been asked.
    TooMuch,
}

#[inline]
pub(super) fn ask<'a>(
    active: &'a ActivePolicy,
    hooks: &Hooks,
    head: &RequestHead<'_>,
    (findings, effort): (&mut Findings, &Effort),
    decision: &mut Decision<'a>,
) -> Asked {
    let policy = &active.policy;
    let (keys, address) = ((head, &active.key_places), || active.client.address(head));
    let standing = active.addresses.standing(address);
    if standing == Standing::Denied && policy.enabled {
        decision.accept(check_address(&active.check, standing));
        return Asked::Done;
    }
    let reads_paths = active.reads_paths && standing != Standing::Exempt;
    if reads_paths && !effort.spend(effort_of_target(head)) {
        findings.describe(hooks, head);
        return Asked::TooMuch;
    }
    let all_readings = reads_paths.then(|| readings(head.path()));
    let paths = all_readings.as_deref().unwrap_or(&[Cow::Borrowed("/")]);
    let exempt_paths = &policy.clients.exempt_paths;
    let is_exempt = |path: &Cow<'_, str>| exempt_paths.iter().any(|pattern| pattern.matches(path));
    if standing == Standing::Exempt || paths.iter().all(is_exempt) {
        decision.admission.is_exempt = true;
    } else if decision.refuse_if_blocked(&active.counters) {
        // Nothing else matters then.
    } else if let Some(ban) = active.bans.refusal(keys, address, &active.counters) {
        decision.refuse(ban);
    } else if policy.enabled {
        findings.describe(hooks, head);
        let Findings { info, counting } = findings;
        let mut subject = Subject::new(active, hooks, head, info.as_ref(), paths, effort);
        let first = AddressRates::of(active, &mut subject);
        if let Some(refusal) = first.as_ref().and_then(|it| it.refusal(active, &subject)) {
            decision.refuse(refusal);
            return Asked::Done;
        }
        let asked = match name_by_claim(active, &subject) {
            None => steps::count_then_charge(active, &subject, counting.as_deref_mut(), decision),
            Some(ban) => {
                decision.refuse(ban);
                Asked::Done
            }
        };
        if let Some(first) = first.filter(|_| subject.has_read_token()) {
            first.charge_if_refused(active, decision);
        }
        if let Asked::Done = asked {
            active.strangers.note(policy, &paths[0], info.as_ref());
        }
        return asked;
    }
    Asked::Done
}

/// Tells the admin layer whose token the request has, and gives the refusal if that client is banned.
#[inline]
fn name_by_claim(active: &ActivePolicy, subject: &Subject<'_>) -> Option<Refusal> {
    let caller = subject.verifier.map(|_| Caller::of(subject.head))?;
    (caller.is_some() || active.bans.has_keys()).then_some(())?;
    let client = ClientKey::of_claim(&subject.token()?.claim(&active.naming_claim)?);
    let ban = active.bans.refusal_of(client.id, &active.counters);
    caller
        .into_iter()
        .for_each(|it| it.set_claim(client.clone()));
    ban
}

/// A path may have eight readings, and each looks through the query.
#[inline]
fn effort_of_target(head: &RequestHead<'_>) -> usize {
    head.path().len() * 64 + head.query().map_or(0, str::len) * 16
}

/// Clients take turns by their address and their API key.
pub(super) fn turns(active: &ActivePolicy, head: &RequestHead<'_>) -> Turns {
    let address = head.peer().and_then(|_| active.client.network(head));
    Turns::new(
        active.counters.clone(),
        digest(&(address, ApiKey::find(head))),
    )
}

impl Findings {
    #[inline]
    fn describe(&mut self, hooks: &Hooks, head: &RequestHead<'_>) {
        if let (None, Some(describe)) = (&self.info, &hooks.describe) {
            self.info = Some(describe.call(head));
        }
    }
}

/// The refusal that a part of the body earns, if that is found with this effort.
pub(super) fn judge(
    active: &ActivePolicy,
    hooks: &Hooks,
    head: &RequestHead<'_>,
    info: Option<&RequestInfo>,
    part: &Count,
    effort: &Effort,
) -> Option<Refusal> {
    effort.spend(effort_of_target(head)).then_some(())?;
    let paths = readings(head.path());
    let subject = Subject::new(active, hooks, head, info, &paths, effort);
    steps::refusal_of_part(active, &subject, part)
}
