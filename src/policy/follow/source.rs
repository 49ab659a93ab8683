//! What is known of one address of the engine.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use tokio::time::Instant;

use super::api::Failure;
use super::reading::{Reading, percent};

/// For how long a reading's load stands. An engine that died while it was full must not stop writes for ever.
const STANDING: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Source {
    name: String,
    pub reading: Reading,
    pub read_at: Option<Instant>,
    /// When a node was last seen to have refused work.
    pub refused_at: Option<Instant>,
    pub is_avoided: Arc<AtomicBool>,
    /// Why each [`Part`] was last not read.
    errors: [Option<String>; 2],
    /// The part whose error has been logged.
    logged: Option<Part>,
    failures: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Part {
    State,
    Aliases,
}

/// What was last read at one address of the engine. Each figure is that of its worst node.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct EngineStats {
    /// The name that it is followed under.
    pub name: String,
    /// Why the last reading failed.
    pub error: Option<String>,
    /// What the engine is short of, if the last reading has it under pressure.
    pub pressure: Option<String>,
    /// Readings that have failed.
    pub failures: u64,
    /// The time since the last reading that succeeded.
    pub age: Option<Duration>,
    /// The heap or memory in use, in percent, if the engine has told it lately.
    pub heap_percent: Option<u64>,
    /// The same for its disk.
    pub disk_percent: Option<u64>,
    /// The writes that are queued.
    pub tasks: u64,
    /// How long ago the task that is being processed was accepted, if others are queued.
    pub task_age: Duration,
    /// The aliases and data streams that are known.
    pub aliases: u64,
}

impl Source {
    pub(super) fn new(name: String, is_avoided: Arc<AtomicBool>) -> Self {
        Self {
            name,
            is_avoided,
            ..Self::default()
        }
    }

    /// An engine that is down fails both parts, and is worth one warning.
    pub(super) fn note(&mut self, part: Part, failure: Option<&Failure>) {
        let Some(Failure { text, .. }) = failure else {
            if self.clear_error(part) {
                tracing::info!(engine = self.name, "the engine can be followed again");
            }
            return;
        };
        self.failures += 1;
        self.errors[part as usize] = Some(text.clone());
        if self.logged.is_none() {
            self.logged = Some(part);
            tracing::warn!(
                engine = self.name,
                error = text,
                "cannot follow the engine; requests go on under the other limits"
            );
        }
    }

    pub(super) fn age(&self) -> Option<Duration> {
        self.read_at.map(|at| at.elapsed())
    }

    pub(super) fn is_fresh(&self) -> bool {
        self.age().is_some_and(|age| age < STANDING)
    }

    pub(super) fn forget_old_load(&mut self) {
        if !self.is_fresh() {
            (self.reading.tasks, self.reading.task_age) = (0, Duration::ZERO);
            self.reading
                .nodes
                .values_mut()
                .for_each(|it| it.forget_load());
        }
    }

    /// True if its error had been logged.
    pub(super) fn clear_error(&mut self, part: Part) -> bool {
        self.errors[part as usize] = None;
        self.logged.take_if(|logged| *logged == part).is_some()
    }

    pub(super) fn stats(&self, aliases: u64, pressure: Option<String>) -> EngineStats {
        let nodes = self.reading.nodes.values().filter(|_| self.is_fresh());
        let heaps = nodes
            .clone()
            .filter_map(|it| Some(percent(it.heap_used, it.heap_total?)));
        EngineStats {
            name: self.name.clone(),
            error: self.errors.iter().flatten().next().cloned(),
            pressure,
            failures: self.failures,
            age: self.age(),
            heap_percent: heaps.max(),
            disk_percent: nodes.filter_map(|it| it.disk_percent).max(),
            tasks: self.reading.tasks,
            task_age: self.reading.task_age,
            aliases,
        }
    }
}
