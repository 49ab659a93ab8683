//! A policy's `[backlog]`: its thresholds, joined with the application's signals.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::subject::Subject;
use crate::algorithm::{Lock, Queue, nanos};
use crate::limits::backlog::Backlog;
use crate::middleware::decision::Decision;
use crate::middleware::options::Counters;
use crate::policy::spec::{BacklogSettings, Thresholds};
use crate::search::Action;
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
    thresholds: BTreeMap<String, Thresholds>,
}

impl PolicyBacklog {
    pub(super) fn new(counters: Arc<Counters>) -> Arc<Self> {
        let (limit, halves) = (Backlog::new(counters.clone()), Lock::default());
        Arc::new(Self {
            counters,
            limit,
            halves,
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
        has_routes: bool,
        decision: &mut Decision<'a>,
    ) {
        let mut actions = subject.readings.iter().map(|(_, route)| route.action);
        let is_write = actions.any(|action| match action {
            Action::Write | Action::Update | Action::Delete => true,
            Action::Other if !has_routes => BacklogLayer::default_class(subject.head).is_some(),
            Action::Search | Action::Manage | Action::Other => false,
        });
        if is_write {
            let queue = Queue {
                len: settings.queue,
                max_wait: nanos(settings.max_wait),
                ..Queue::default()
            };
            decision.count_in(&self.counters);
            let flow = subject.early_flow(&settings.fair_by, decision.criticality);
            decision.accept(self.limit.slow_down("write", flow, queue));
        }
    }

    fn join(&self, change: impl FnOnce(&mut Halves)) {
        let mut halves = self.halves.lock();
        change(&mut halves);
        let signals = halves.thresholds.iter().filter_map(|(name, it)| {
            let signal = halves.signals.get(name)?.clone();
            let signal = signal.delay_above(it.delay_above.unwrap_or(u64::MAX));
            Some(signal.refuse_above(it.refuse_above.unwrap_or(u64::MAX)))
        });
        self.limit.change_signals(|all| *all = signals.collect());
    }
}
