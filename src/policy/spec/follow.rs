//! The `[follow]` section: its values, and how they are read, written and set in code.

use std::collections::BTreeMap;
use std::time::Duration;

use super::backlog::{BacklogSettings, SignalSettings, Thresholds};
use super::node::Node;
use super::quantity::{duration_text, parse_integer, size_text};
use super::read::{Field, early_key_parts};
use super::table::Table;
use super::write::amount_text;
use super::{Amount, KeyPart, Policy, PolicyBuilder, PolicyError};
use crate::limits::backlog::DEFAULT_QUEUE;
use crate::search::Engine;

pub(super) const KEYS: &[&str] = &[
    "heap",
    "write_bytes",
    "write_threads",
    "search_threads",
    "tasks",
    "disk",
    "aliases",
    "heed_overload",
    "large_request",
    "max_wait",
    "max_search_wait",
    "fair_by",
    "watch",
];
const HEAP: Amount = Amount::Percent(80.0);

/// The signals that following supplies to the backlog.
pub(crate) const TASKS: &str = "tasks";
pub(crate) const TASK_AGE: &str = "task_age";
pub(crate) const DISK: &str = "disk";

#[derive(Clone, PartialEq)]
pub(crate) struct FollowSettings {
    pub heap: Option<Amount>,
    pub write_bytes: Figure,
    pub write_threads: Figure,
    pub search_threads: Figure,
    pub tasks: bool,
    pub disk: bool,
    pub aliases: bool,
    pub heed_overload: bool,
    pub large_request: u64,
    pub max_wait: Duration,
    pub max_search_wait: Duration,
    pub fair_by: Vec<KeyPart>,
    pub watch: bool,
}

/// Where a figure of each node comes from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Figure {
    Off,
    Read,
    Given(u64),
}

impl Figure {
    pub(crate) fn or_read(self, reading: Option<u64>) -> Option<u64> {
        match self {
            Self::Off => None,
            Self::Read => reading,
            Self::Given(number) => Some(number),
        }
    }
}

impl Default for FollowSettings {
    fn default() -> Self {
        Self {
            heap: Some(HEAP),
            write_bytes: Figure::Read,
            write_threads: Figure::Read,
            search_threads: Figure::Read,
            tasks: true,
            disk: true,
            aliases: true,
            heed_overload: true,
            large_request: 64 << 10,
            // A write may wait twice, and most shippers give up after 60 s.
            max_wait: Duration::from_secs(20),
            max_search_wait: Duration::from_secs(5),
            fair_by: vec![KeyPart::Ip, KeyPart::Then, KeyPart::ApiKey],
            watch: false,
        }
    }
}

impl FollowSettings {
    pub(super) fn read(field: &Field<'_>, engine: Option<Engine>) -> Result<Self, PolicyError> {
        if matches!(engine, None | Some(Engine::Algolia)) {
            return Err(field.error(
                "expected an `engine` that reports its state: elasticsearch, opensearch, meilisearch, typesense or qdrant",
            ));
        }
        let (section, default) = (field.section(KEYS)?, Self::default());
        let flag = |key, default| Ok(section.get(key, Field::flag)?.unwrap_or(default));
        let wait = |key, default| Ok(section.get(key, Field::duration)?.unwrap_or(default));
        let threads = |key| {
            let count = |field: &Field<'_>| {
                field.parsed("true, false, or a whole number, 1 or more", |text| {
                    parse_integer(text)?.try_into().ok()
                })
            };
            section.get(key, |field| figure(field, count))
        };
        let heap = |field: &Field<'_>| match field.flag() {
            Ok(is_on) => Ok(is_on.then_some(HEAP)),
            Err(_) => field.memory_amount().map(Some),
        };
        Ok::<_, PolicyError>(Self {
            heap: section.get("heap", heap)?.unwrap_or(default.heap),
            write_bytes: section
                .get("write_bytes", |field| figure(field, |it| it.size()))?
                .unwrap_or(default.write_bytes),
            write_threads: threads("write_threads")?.unwrap_or(default.write_threads),
            search_threads: threads("search_threads")?.unwrap_or(default.search_threads),
            tasks: flag("tasks", default.tasks)?,
            disk: flag("disk", default.disk)?,
            aliases: flag("aliases", default.aliases)?,
            heed_overload: flag("heed_overload", default.heed_overload)?,
            large_request: section
                .get("large_request", Field::size)?
                .unwrap_or(default.large_request),
            max_wait: wait("max_wait", default.max_wait)?,
            max_search_wait: wait("max_search_wait", default.max_search_wait)?,
            fair_by: section
                .get("fair_by", early_key_parts)?
                .unwrap_or(default.fair_by),
            watch: flag("watch", default.watch)?,
        })
    }

    pub(super) fn write(&self) -> Table {
        let default = Self::default();
        let heap = |heap: Option<Amount>| heap.map_or(false.into(), |it| amount_text(it).into());
        let figure = |spell: fn(u64) -> Node| {
            move |figure| match figure {
                Figure::Given(number) => spell(number),
                _ => Node::from(figure == Figure::Read),
            }
        };
        let (size, count) = (figure(|it| size_text(it).into()), figure(Node::from));
        let keys = |parts: &Vec<KeyPart>| Vec::from_iter(KeyPart::words(parts)).join(", ");
        let (wait, search_wait) = (default.max_wait, default.max_search_wait);
        Table::default()
            .or_default::<_, Node>("heap", self.heap, default.heap, heap)
            .or_default("write_bytes", self.write_bytes, default.write_bytes, size)
            .or_default(
                "write_threads",
                self.write_threads,
                default.write_threads,
                count,
            )
            .or_default(
                "search_threads",
                self.search_threads,
                default.search_threads,
                count,
            )
            .or_default("tasks", self.tasks, default.tasks, Node::from)
            .or_default("disk", self.disk, default.disk, Node::from)
            .or_default("aliases", self.aliases, default.aliases, Node::from)
            .or_default(
                "heed_overload",
                self.heed_overload,
                default.heed_overload,
                Node::from,
            )
            .or_default(
                "large_request",
                self.large_request,
                default.large_request,
                size_text,
            )
            .or_default("max_wait", self.max_wait, wait, duration_text)
            .or_default(
                "max_search_wait",
                self.max_search_wait,
                search_wait,
                duration_text,
            )
            .or_default("fair_by", &self.fair_by, &default.fair_by, keys)
            .or_default("watch", self.watch, default.watch, Node::from)
    }

    /// Whether any part needs more of the engine than its aliases.
    pub(crate) fn reads_state(&self) -> bool {
        let figures = [self.write_bytes, self.write_threads, self.search_threads];
        self.heap.is_some() || self.tasks || self.disk || figures != [Figure::Off; 3]
    }

    /// The signals that it supplies for this engine, with their default thresholds.
    pub(crate) fn signals(&self, engine: Engine) -> BTreeMap<String, SignalSettings> {
        let between = |delay, refuse| Thresholds {
            delay_above: Some(delay),
            refuse_above: Some(refuse),
        };
        let queue = |delay, refuse| SignalSettings {
            usual: between(delay, refuse),
            classes: BTreeMap::from([
                ("delete", Some(between(delay * 10, refuse * 10))),
                ("manage", Some(between(delay / 2, refuse / 2))),
            ]),
        };
        let sparing_deletes = |delay_above, refuse_above| SignalSettings {
            usual: Thresholds {
                delay_above,
                refuse_above,
            },
            classes: BTreeMap::from([("delete", None)]),
        };
        // At 95% Elasticsearch makes indexes read-only, and then refuses to delete documents too.
        let disk = (DISK, sparing_deletes(None, Some(94)));
        let signals = match engine {
            Engine::Elasticsearch | Engine::OpenSearch => vec![disk],
            // One long task is no reason to refuse.
            Engine::Meilisearch => vec![
                (TASKS, queue(100, 1_000)),
                (TASK_AGE, sparing_deletes(Some(30), None)),
            ],
            // It refuses all writes at 500.
            Engine::Typesense => vec![(TASKS, queue(50, 250)), disk],
            Engine::Qdrant => vec![(TASKS, queue(100, 1_000))],
            Engine::Algolia => vec![],
        };
        let is_on = |name| if name == DISK { self.disk } else { self.tasks };
        let signals = signals.into_iter().filter(|(name, _)| is_on(*name));
        signals.map(|(name, it)| (name.to_owned(), it)).collect()
    }
}

/// A number comes first, since 1 is also a way to write true.
fn figure(
    field: &Field<'_>,
    number: impl Fn(&Field<'_>) -> Result<u64, PolicyError>,
) -> Result<Figure, PolicyError> {
    match (number(field), field.flag()) {
        (Ok(0), _) => Err(field.error("expected more than 0; `false` turns this off")),
        (Ok(number), _) => Ok(Figure::Given(number)),
        (_, Ok(true)) => Ok(Figure::Read),
        (_, Ok(false)) => Ok(Figure::Off),
        (Err(error), Err(_)) => Err(error),
    }
}

impl Policy {
    pub(crate) fn followed(&self) -> Option<(&FollowSettings, Engine)> {
        self.follow.as_ref().zip(self.engine)
    }

    /// `[backlog]`, with the signals of `[follow]` that it does not set itself.
    pub(crate) fn backlog_in_force(&self) -> Option<BacklogSettings> {
        let Some((follow, engine)) = self.followed() else {
            return self.backlog.clone();
        };
        let mut backlog = self.backlog.clone().unwrap_or(BacklogSettings {
            signals: BTreeMap::new(),
            queue: DEFAULT_QUEUE,
            max_wait: follow.max_wait,
            fair_by: Vec::new(),
            watch: follow.watch,
        });
        if backlog.watch || !follow.watch {
            for (name, signal) in follow.signals(engine) {
                backlog.signals.entry(name).or_insert(signal);
            }
        }
        if backlog.fair_by.is_empty() {
            backlog.fair_by.clone_from(&follow.fair_by);
        }
        (!backlog.signals.is_empty()).then_some(backlog)
    }
}

impl PolicyBuilder {
    /// Adds `[follow]`, which feeds limits with [the engine's state](crate::policy::PolicyHandle::follow).
    /// Its keys keep their defaults: set those in TOML or JSON.
    pub fn follow(mut self) -> Self {
        self.tree.slot(&["follow", "watch"]);
        self
    }
}
