//! Reads a request's body first, where a limit cannot be decided without it.

use std::sync::Arc;

use super::ActivePolicy;
use super::demand::{Demands, demands};
use super::pass::{Charging, PolicyPass};
use super::rule::{Measure, Rule};
use super::subject::Subject;
use crate::gate::body::BodyRules;
use crate::gate::contract::Decision;
use crate::gate::limit::Refusal;
use crate::limits::body::cap_body;
use crate::limits::memory::Reserved;
use crate::rejection::{Reason, Rejection};
use crate::request::BodyLength;
use crate::search::{BodyCounter, BodyKind, Count, CountError, Route};

/// A body that is being counted.
pub(super) struct Counting {
    counter: BodyCounter,
    /// The bytes read so far, as sent.
    bytes: u64,
}

impl Counting {
    /// False once the count has failed.
    pub(super) fn push(&mut self, chunk: &[u8]) -> bool {
        self.bytes += chunk.len() as u64;
        self.counter.push(chunk).is_ok()
    }
}

pub(super) fn count_then_charge(
    active: &Arc<ActivePolicy>,
    subject: &Subject<'_>,
    earlier: Option<PolicyPass>,
) -> Decision<PolicyPass> {
    let mut length = subject.head.body_length();
    let (counting, reserved) = earlier.map(PolicyPass::into_counting).unzip();
    let reader = reader(active, subject);
    let mut unchecked = 0;
    let count = match (counting.flatten(), reader) {
        (Some(Counting { counter, bytes }), _) => {
            match reader {
                Some((rule, _)) if !rule.limit.watch => length = BodyLength::Exact(bytes),
                // Watching must change nothing for the other limits, so they still see a stream.
                _ if !length.is_exact() => unchecked = bytes,
                _ => {}
            }
            Some(counter.finish())
        }
        (None, Some((_, kind))) => match new_counter(active, subject, kind, length) {
            Ok(counter) => return read_body(active, subject, counter, kind, length),
            Err(error) => Some(Err(error)),
        },
        (None, None) => None,
    };

    let counted = count.as_ref().and_then(|count| count.as_ref().ok());
    let mut owed = demands(active, subject, length.bytes().unwrap_or(0), counted);
    if let Some(Err(error)) = &count
        && let Some((rule, kind)) = reader
    {
        if let Some(rejection) = refuse_uncounted(rule, error, active.policy.max_counted_body) {
            return Decision::Refuse(rejection);
        }
        // Only limits that watch wanted the count, so the request goes on without them.
        owed.retain(|demand| !active.rules[demand.rule].needs_body(kind));
    }
    let operations = counted.map_or(subject.operations(), |count: &Count| count.operations);
    let decision = Charging::new(active, length, reserved).charge(&owed, operations);
    match unchecked {
        0 => decision,
        bytes => {
            Decision::wait(async move { decision.finish().await?.check_read_ahead(bytes).await })
        }
    }
}

/// A limit that needs the body, one that enforces if there is any, and the body's format.
fn reader<'r>(active: &'r ActivePolicy, subject: &Subject<'_>) -> Option<(&'r Rule, BodyKind)> {
    let mut watching = None;
    for (path, route) in &subject.readings {
        let Some(kind) = route.body else { continue };
        for item in subject.possible_items(route) {
            for at in active.finder.candidates(subject, path, item.names()) {
                let rule = &active.rules[at];
                if rule.needs_body(kind) && subject.matches(&rule.limit.matching, path, &item) {
                    if !rule.limit.watch {
                        return Some((rule, kind));
                    }
                    watching.get_or_insert((rule, kind));
                }
            }
        }
    }
    watching
}

fn new_counter(
    active: &ActivePolicy,
    subject: &Subject<'_>,
    kind: BodyKind,
    length: BodyLength,
) -> Result<BodyCounter, CountError> {
    let max_bytes = active.policy.max_counted_body;
    if length.bytes().is_some_and(|bytes| bytes > max_bytes) {
        return Err(CountError::TooLarge);
    }
    let routes = subject.readings.iter().map(|(_, route)| route);
    let mut routes = routes.filter(|route| route.body.is_some());
    let first = routes.next();
    // Where servers would disagree on the URL's index, it could be any.
    let any_index = Route {
        action: kind.actions()[0],
        indexes: ["*".into()].into_iter().collect(),
        body: Some(kind),
    };
    let route = first.filter(|first| routes.all(|other| other == *first));
    let encodings: Vec<_> = subject.head.header_values("content-encoding").collect();
    let encoding = (!encodings.is_empty()).then(|| encodings.join(&b","[..]));
    let content_type = subject.head.header_bytes("content-type");
    let route = route.unwrap_or(&any_index);
    BodyCounter::new(kind, route, content_type, encoding.as_deref(), max_bytes)
}

fn read_body(
    active: &ActivePolicy,
    subject: &Subject<'_>,
    counter: BodyCounter,
    kind: BodyKind,
    length: BodyLength,
) -> Decision<PolicyPass> {
    let owed = demands(active, subject, length.bytes().unwrap_or(0), None);
    let rules = match refuse_early(active, &owed, kind, length) {
        Ok(rules) => rules,
        Err(rejection) => return Decision::Refuse(rejection),
    };
    let counting = Box::new(Counting { counter, bytes: 0 });
    let pass = |reserved: Reserved| PolicyPass::counting(counting, reserved, rules);
    // All that comes is kept, so a claim that nothing will come is not taken on trust.
    let length = match length {
        BodyLength::Declared(0) => BodyLength::Unknown,
        length => length,
    };
    active.memory.reserve(length).map(pass)
}

/// Saves reading a body that the head alone already condemns. It charges nothing.
fn refuse_early(
    active: &ActivePolicy,
    owed: &Demands,
    kind: BodyKind,
    length: BodyLength,
) -> Result<BodyRules, Rejection> {
    let mut caps = BodyRules::new();
    for demand in owed {
        let rule = &active.rules[demand.rule];
        if rule.limit.watch || rule.outranked || rule.splits(kind) {
            continue;
        }
        if let Some(max) = rule.limit.max_body {
            caps.extend(cap_body(&rule.ledger, max, length)?);
        }
        for (meter, measure) in rule.meters.iter().zip(Measure::METERED) {
            if let (Some(meter), Some(cost), None) =
                (meter, demand.cost(measure), &rule.terms.store)
                && !measure.counts_operations()
                && let Decision::Refuse(rejection) =
                    meter.foresee(&demand.account, cost, &rule.terms)
            {
                return Err(rejection);
            }
        }
    }
    Ok(caps)
}

fn refuse_uncounted(rule: &Rule, error: &CountError, max_bytes: u64) -> Option<Rejection> {
    let (reason, detail) = match error {
        CountError::TooLarge => (
            Reason::BodyTooLarge,
            format!("counts a body of at most {max_bytes} bytes, as sent and decoded; split it"),
        ),
        CountError::Malformed(cause) => (
            Reason::MalformedBody,
            format!("cannot count the body: {cause}"),
        ),
    };
    rule.ledger.refuse(Refusal::new(reason, &detail))
}
