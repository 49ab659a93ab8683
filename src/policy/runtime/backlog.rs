//! A policy's `[backlog]`: its thresholds, joined with the application's signals.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::subject::Subject;
use crate::algorithm::{Lock, Queue, nanos};
use crate::limits::backlog::Backlog;
use crate::middleware::decision::Decision;
use crate::middleware::options::Counters;
use crate::policy::spec::{BacklogSettings, SignalSettings};
use crate::search::{Action, BodyKind, Count, Route};
use crate::{BacklogLayer, Signal};

/// All versions of a policy share it.
pub(crate) struct PolicyBacklog {
    pub counters: Arc<Counters>,
    limit: Arc<Backlog>,
    halves: Lock<Halves>,
}

#[derive(Default)]
struct Halves {
    signals: BTreeMap<String, Signal>,
    /// Those of `[follow]`, where the application supplies none of the name.
    followed: Vec<Signal>,
    thresholds: BTreeMap<String, SignalSettings>,
}

impl PolicyBacklog {
    pub(super) fn new(counters: Arc<Counters>, followed: Vec<Signal>) -> Arc<Self> {
        Arc::new(Self {
            limit: Backlog::new(counters.clone()),
            counters,
            halves: Lock::new(Halves {
                followed,
                ..Halves::default()
            }),
        })
    }

    pub(crate) fn supply(&self, signal: Signal) {
        self.join(|halves| drop(halves.signals.insert(signal.name().to_owned(), signal)));
    }

    pub(crate) fn supplied(&self) -> Vec<String> {
        self.halves.lock().signals.keys().cloned().collect()
    }

    pub(super) fn tune(&self, settings: Option<&BacklogSettings>) {
        self.counters.set_watch(settings.is_some_and(|it| it.watch));
        self.join(|halves| {
            halves.thresholds = settings.map(|it| it.signals.clone()).unwrap_or_default()
        });
    }

    pub(super) fn ask<'a>(
        &'a self,
        settings: &BacklogSettings,
        subject: &Subject<'_>,
        count: Option<&Count>,
        decision: &mut Decision<'a>,
    ) {
        let routes = subject.readings.iter().map(|(_, route)| route);
        let classes = routes.filter_map(|route| class_of(route, subject, count));
        let classes = classes.filter(|class| *class != "manage" || settings.has_class("manage"));
        // Where servers would disagree, it is a plain write.
        if let Some(class) = classes.reduce(|a, b| if a == b { a } else { "write" }) {
            let queue = Queue {
                len: settings.queue,
                max_wait: nanos(settings.max_wait),
                ..Queue::default()
            };
            decision.count_in(&self.counters);
            let flow = subject.early_flow(&settings.fair_by, decision.criticality);
            decision.accept(self.limit.slow_down(class, flow, queue));
        }
    }

    fn join(&self, change: impl FnOnce(&mut Halves)) {
        let mut halves = self.halves.lock();
        change(&mut halves);
        let signals = halves.thresholds.iter().filter_map(|(name, settings)| {
            let followed = || halves.followed.iter().find(|it| it.name() == name);
            let signal = halves.signals.get(name).or_else(followed)?.clone();
            let (delay, refuse) = settings.usual.numbers();
            let signal = signal
                .delay_above(delay)
                .refuse_above(refuse)
                .spare("manage");
            let classes = settings.classes.iter();
            Some(classes.fold(
                signal,
                |signal, (class, own)| match own.map(|it| it.numbers()) {
                    Some((delay, refuse)) => signal.class(class, delay, refuse),
                    None => signal.spare(class),
                },
            ))
        });
        self.limit.change_signals(|all| *all = signals.collect());
    }
}

impl BacklogSettings {
    fn has_class(&self, class: &str) -> bool {
        self.signals
            .values()
            .any(|it| it.classes.contains_key(class))
    }

    /// Whether only the items of such a body tell which thresholds it has.
    pub(super) fn needs_body(&self, kind: BodyKind) -> bool {
        let may_mix = kind.actions().len() > 1 && kind.actions().contains(&Action::Delete);
        may_mix && (self.has_class("delete") || self.has_class("write"))
    }
}

fn class_of(
    route: &Route<'_>,
    subject: &Subject<'_>,
    count: Option<&Count>,
) -> Option<&'static str> {
    let only_deletes = |count: &Count| count.tallies.iter().all(|it| it.action == Action::Delete);
    match route.action {
        Action::Write if route.body.is_some() && count.is_some_and(only_deletes) => Some("delete"),
        Action::Write | Action::Update => Some("write"),
        Action::Delete => Some("delete"),
        // An operator must always be able to cancel tasks, or to change the cluster's settings.
        Action::Manage if !route.indexes.is_empty() => Some("manage"),
        Action::Other if subject.engine.is_none() => BacklogLayer::default_class(subject.head),
        Action::Search | Action::Manage | Action::Other => None,
    }
}
