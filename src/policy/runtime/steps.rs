//! A policy's decision, step by step: the body if a limit needs it, what is owed, and the charges.

use std::sync::Arc;

use super::charging::Known;
use super::counting::Counting;
use super::demand::{Contents, Owed};
use super::finder::Candidates;
use super::subject::Subject;
use super::{ActivePolicy, Asked};
use crate::middleware::decision::{Admission, Decision};
use crate::middleware::options::{Counters, Refusal};
use crate::rejection::Reason;
use crate::request::BodyLength;
use crate::search::{BodyCounter, BodyKind, Count, CountError, Route};

/// `counting` has counted the body, if that has been done.
///
/// Nothing is charged before the body is read, so all is charged under one version of the policy.
pub(super) fn count_then_charge<'a>(
    active: &'a ActivePolicy,
    subject: &Subject<'_>,
    mut counting: Option<&mut Counting>,
    decision: &mut Decision<'a>,
) -> Asked {
    let mut length = match active.reads_length {
        true => subject.head.body_length(),
        false => BodyLength::Unknown,
    };
    let (reader, was_read) = (reader(active, subject), counting.is_some());
    let refused_unread;
    let count = match (&counting, reader) {
        (Some(counting), _) => {
            match reader {
                Some(reader) if !reader.watches => length = BodyLength::Exact(counting.bytes),
                // Watching must change nothing for the other limits, so they still see a stream.
                _ if !length.is_exact() => {
                    decision.admission.needs().unchecked_bytes = counting.bytes
                }
                _ => {}
            }
            counting.count()
        }
        (None, Some(Reader { kind, .. })) => match new_counter(active, subject, kind, length) {
            Ok(counter) => return read_body(active, subject, decision, counter, kind),
            Err(error) => {
                refused_unread = Err(error);
                Some(&refused_unread)
            }
        },
        (None, None) => None,
    };

    let bytes = length.bytes().unwrap_or(0);
    let mut owed = Owed::default();
    let contents = match count {
        Some(Ok(count)) => Contents::Counted(count),
        Some(Err(_)) if reader.is_some() => Contents::Unknown,
        _ => Contents::OfHead,
    };
    if !owed.work_out(active, subject, bytes, contents) {
        return Asked::TooMuch;
    }
    let error = count.and_then(|count| count.as_ref().err()).cloned();
    if let Some(refusal) = counting.as_deref_mut().and_then(Counting::close) {
        decision.refuse(refusal);
    }
    let counted = counting.and_then(|it| it.count()?.as_ref().ok());
    if let (Some(error), Some(Reader { counters, kind, .. })) = (&error, reader) {
        refuse_uncounted(decision, counters, error, active.policy.max_counted_body);
        if decision.admission.is_refused() {
            // A plain body that a limit has stopped has cost no more than its bytes.
            if was_read && (*error != CountError::Stopped || is_encoded(subject)) {
                owed.charge_for_refusal(active, decision);
            }
            return Asked::Done;
        }
        // Only limits that watch wanted the count, so the request goes on without them.
        owed.demands
            .retain(|it| !active.rules[it.rule].needs_body(kind));
    }
    decision.count_in(&active.counters);
    decision.note_caller(subject.head);
    owed.sample(active, Known::All);
    owed.charge(active, subject, decision, length, Known::All);
    if let Some(settings) = &active.backlog_settings {
        active.backlog.ask(settings, subject, counted, decision);
    }
    if let Some(follow) = &active.follow {
        follow.ask(subject, length, counted, decision);
    }
    if was_read && decision.admission.is_refused() && is_encoded(subject) {
        owed.charge_for_refusal(active, decision);
    }
    if active.policy.memory.is_some() {
        decision.count_in(&active.memory.counters);
        if !was_read {
            let criticality = decision.criticality;
            let flow = || subject.early_flow(&active.policy.memory_fair_by, criticality);
            decision.accept(active.memory.ask(length, flow));
        }
    }
    let held_bytes = decision.admission.held_bytes();
    if !decision.admission.is_refused()
        && let Some(answer) = active.memory.ask_for_admission(held_bytes)
    {
        decision.accept(answer);
    }
    decision
        .admission
        .mind_client(subject.head, subject.hooks.reclaims_stalled);
    Asked::Done
}

/// The refusal that a part of a body already earns, if any. It takes and counts nothing.
pub(super) fn refusal_of_part(
    active: &ActivePolicy,
    subject: &Subject<'_>,
    part: &Count,
) -> Option<Refusal> {
    let mut owed = Owed::default();
    owed.work_out(active, subject, 0, Contents::Counted(part))
        .then_some(())?;
    owed.demands
        .retain(|demand| !active.rules[demand.rule].limit.watch);
    look(active, subject, &owed)
}

/// The refusal that these demands earn, which are not all of the request's.
pub(super) fn look(active: &ActivePolicy, subject: &Subject<'_>, owed: &Owed) -> Option<Refusal> {
    let mut admission = Admission::new();
    admission.needs().only_looks = true;
    let mut decision = Decision::new(&mut admission, &active.responder);
    owed.charge(
        active,
        subject,
        &mut decision,
        BodyLength::Exact(0),
        Known::Part,
    );
    decision.admission.withdraw_refusal()
}

/// A few bytes from the client can then be a great many to decode.
fn is_encoded(subject: &Subject<'_>) -> bool {
    subject.head.header_bytes("content-encoding").is_some()
}

/// A limit that needs the body, and the body's format.
#[derive(Clone, Copy)]
struct Reader<'r> {
    counters: &'r Arc<Counters>,
    watches: bool,
    kind: BodyKind,
}

/// One that enforces, if there is any.
fn reader<'r>(active: &'r ActivePolicy, subject: &Subject<'_>) -> Option<Reader<'r>> {
    let mut watching = None;
    let mut enforcing = |counters: &'r Arc<Counters>, kind| {
        let watches = counters.watches();
        let reader = Reader {
            counters,
            watches,
            kind,
        };
        watching.get_or_insert(reader);
        (!watches).then_some(reader)
    };
    for (path, route) in &subject.readings {
        let Some(kind) = route.body else { continue };
        let finder = match kind.names_indexes() {
            true => &active.readers,
            false => &active.finder,
        };
        let mut by_head = Candidates::new();
        finder.by_head(subject, path, &mut by_head);
        for item in subject.possible_items(route) {
            for at in by_head.iter().chain(&finder.by_index(item.names())) {
                let (rule, matching) = (&active.rules[*at], &active.rules[*at].limit.matching);
                if rule.needs_body(kind)
                    && item.matches(matching)
                    && subject.head_matches(rule, path)
                    && let Some(reader) = enforcing(&rule.counters, kind)
                {
                    return Some(reader);
                }
            }
        }
        let follow = active.follow.as_ref().filter(|it| it.needs_body(kind));
        let backlog = active
            .backlog_settings
            .as_ref()
            .filter(|it| it.needs_body(kind));
        let sections = [
            follow.map(|_| &active.following.memory.counters),
            backlog.map(|_| &active.backlog.counters),
        ];
        if let Some(reader) = sections.into_iter().find_map(|it| enforcing(it?, kind)) {
            return Some(reader);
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

fn read_body<'a>(
    active: &'a ActivePolicy,
    subject: &Subject<'_>,
    decision: &mut Decision<'a>,
    counter: BodyCounter,
    kind: BodyKind,
) -> Asked {
    // This saves reading a body that the head alone already condemns.
    let length = subject.head.body_length();
    let mut owed = Owed::default();
    if !owed.work_out(
        active,
        subject,
        length.bytes().unwrap_or(0),
        Contents::Unknown,
    ) {
        return Asked::TooMuch;
    }
    decision.admission.needs().only_looks = true;
    owed.demands.retain(|demand| {
        let rule = &active.rules[demand.rule];
        !(rule.limit.watch || rule.outranked || rule.splits(kind))
    });
    owed.charge(active, subject, decision, length, Known::Head);
    let backlog = active.backlog_settings.as_ref();
    if let Some(settings) = backlog.filter(|it| !it.watch && !it.needs_body(kind)) {
        active.backlog.ask(settings, subject, None, decision);
    }
    if decision.admission.is_refused() {
        owed.sample(active, Known::Head);
    }
    let deposits = match is_encoded(subject) && !decision.admission.is_refused() {
        true => owed.take_deposits(active),
        false => Vec::new(),
    };
    let criticality = decision.criticality;
    let flow = || subject.early_flow(&active.policy.memory_fair_by, criticality);
    decision.accept(active.memory.ask_to_keep(length, flow));
    Asked::ForBody(Box::new(Counting::new(active, counter, length, deposits)))
}

fn refuse_uncounted(
    decision: &mut Decision<'_>,
    counters: &Arc<Counters>,
    error: &CountError,
    max_bytes: u64,
) {
    let (reason, detail) = match error {
        // The limit that has stopped it refuses.
        CountError::Stopped => return,
        CountError::TooLarge => (
            Reason::BodyTooLarge,
            format!("counts a body of at most {max_bytes} bytes, as sent and decoded; split it"),
        ),
        CountError::Malformed(cause) => (
            Reason::MalformedBody,
            format!("cannot count the body: {cause}"),
        ),
    };
    decision.refuse(Refusal::new(counters, reason, detail));
}
