//! The `[backlog]` section: its values, and how they are read, written and set in code.

use std::collections::BTreeMap;
use std::time::Duration;

use super::bounds::{MAX_NAME_BYTES, MAX_SIGNALS};
use super::quantity::duration_text;
use super::read::{Field, early_key_parts};
use super::table::Table;
use super::{KeyPart, PolicyBuilder, PolicyError};
use crate::limits::backlog::{DEFAULT_MAX_WAIT, DEFAULT_QUEUE};
use crate::settings::is_spelling_of;

pub(super) const KEYS: &[&str] = &["signals", "queue", "max_wait", "fair_by", "watch"];
const SIGNAL_KEYS: &[&str] = &["delay_above", "refuse_above", "classes", "spare"];
const CLASSES: &[&str] = &["write", "delete", "manage"];

#[derive(Clone, PartialEq)]
pub(crate) struct BacklogSettings {
    pub signals: BTreeMap<String, SignalSettings>,
    pub queue: usize,
    pub max_wait: Duration,
    pub fair_by: Vec<KeyPart>,
    pub watch: bool,
}

#[derive(Clone, PartialEq)]
pub(crate) struct SignalSettings {
    /// For writes and deletes that have none of their own.
    pub usual: Thresholds,
    /// `None` for a class that is spared.
    pub classes: BTreeMap<&'static str, Option<Thresholds>>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Thresholds {
    pub delay_above: Option<u64>,
    pub refuse_above: Option<u64>,
}

impl BacklogSettings {
    pub(super) fn read(field: &Field<'_>) -> Result<Self, PolicyError> {
        let section = field.section(KEYS)?;
        let signals = section.get("signals", Field::entries)?.unwrap_or_default();
        if !(1..=MAX_SIGNALS).contains(&signals.len()) {
            return Err(field.error(format!(
                "expected 1 to {MAX_SIGNALS} tables such as [backlog.signals.NAME]"
            )));
        }
        let signal = |(name, field): (&str, Field<'_>)| {
            if !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.contains(char::is_control) {
                return Err(field.error(format!(
                    "expected a name of 1 to {MAX_NAME_BYTES} bytes with no control character"
                )));
            }
            Ok((name.to_owned(), SignalSettings::read(&field)?))
        };
        Ok(Self {
            signals: signals.into_iter().map(signal).collect::<Result<_, _>>()?,
            queue: section.get("queue", Field::count)?.unwrap_or(DEFAULT_QUEUE),
            max_wait: section
                .get("max_wait", Field::duration)?
                .unwrap_or(DEFAULT_MAX_WAIT),
            fair_by: section.get("fair_by", early_key_parts)?.unwrap_or_default(),
            watch: section.get("watch", Field::flag)?.unwrap_or(false),
        })
    }

    pub(super) fn write(&self) -> Table {
        let signals = self
            .signals
            .iter()
            .fold(Table::default(), |all, (name, it)| {
                all.optional(name, Some(it.write()))
            });
        Table::default()
            .or_default("queue", self.queue, DEFAULT_QUEUE, |len| len)
            .or_default("max_wait", self.max_wait, DEFAULT_MAX_WAIT, duration_text)
            .one_or_list("fair_by", KeyPart::words(&self.fair_by))
            .or_default("watch", self.watch, false, |watch| watch)
            .optional("signals", Some(signals))
    }
}

impl SignalSettings {
    fn read(field: &Field<'_>) -> Result<Self, PolicyError> {
        let (usual, section) = (thresholds(field, SIGNAL_KEYS)?, field.section(SIGNAL_KEYS)?);
        let class = |word: &str| {
            let class = CLASSES.iter().find(|it| is_spelling_of(word, it));
            class
                .copied()
                .ok_or_else(|| "write, delete or manage".to_owned())
        };
        let spared = section.get("spare", |field| field.each_word(class))?;
        let mut classes = BTreeMap::from_iter(spared.into_iter().flatten().map(|it| (it, None)));
        if let Some(tables) = section.get("classes", |field| field.section(CLASSES))? {
            for (class, field) in CLASSES
                .iter()
                .filter_map(|it| Some((*it, tables.field(it)?)))
            {
                let own = thresholds(&field, &SIGNAL_KEYS[..2])?;
                if classes.insert(class, Some(own)).is_some() {
                    return Err(
                        field.error("expected no thresholds for a class that is in `spare`")
                    );
                }
            }
        }
        Ok(Self { usual, classes })
    }

    fn write(&self) -> Table {
        let spared = self.classes.iter().filter(|(_, own)| own.is_none());
        let classes = self
            .classes
            .iter()
            .fold(Table::default(), |all, (class, own)| {
                all.optional(class, own.map(Thresholds::write))
            });
        self.usual
            .write()
            .one_or_list("spare", spared.map(|(class, _)| *class))
            .optional("classes", classes.unless_empty())
    }
}

impl Thresholds {
    /// The two, with the highest number for one that is absent.
    pub(crate) fn numbers(self) -> (u64, u64) {
        let number = |threshold: Option<u64>| threshold.unwrap_or(u64::MAX);
        (number(self.delay_above), number(self.refuse_above))
    }

    fn write(self) -> Table {
        Table::default()
            .optional("delay_above", self.delay_above)
            .optional("refuse_above", self.refuse_above)
    }
}

fn thresholds(field: &Field<'_>, keys: &[&str]) -> Result<Thresholds, PolicyError> {
    let section = field.section(keys)?;
    let delay_above = section.get("delay_above", Field::count)?;
    match (delay_above, section.get("refuse_above", Field::count)?) {
        (None, None) => Err(field.error("expected `delay_above`, `refuse_above` or both")),
        (Some(delay), Some(refuse)) if delay > refuse => {
            Err(field.error("expected `delay_above` to be no more than `refuse_above`"))
        }
        (_, refuse_above) => Ok(Thresholds {
            delay_above,
            refuse_above,
        }),
    }
}

impl PolicyBuilder {
    /// Delays writes while the [signal](crate::policy::PolicyLayer::supply_signal) `name` is above `value`.
    pub fn backlog_delay_above(mut self, name: &str, value: u64) -> Self {
        *self.tree.slot(&["backlog", "signals", name, "delay_above"]) = value.into();
        self
    }

    /// Refuses writes while the signal `name` is above `value`.
    pub fn backlog_refuse_above(mut self, name: &str, value: u64) -> Self {
        *self
            .tree
            .slot(&["backlog", "signals", name, "refuse_above"]) = value.into();
        self
    }

    /// Gives a class its own thresholds of the signal `name`: `write`, `delete` or `manage`.
    pub fn backlog_class(
        mut self,
        name: &str,
        class: &str,
        delay_above: u64,
        refuse_above: u64,
    ) -> Self {
        let own = self
            .tree
            .slot(&["backlog", "signals", name, "classes", class]);
        *own.slot(&["delay_above"]) = delay_above.into();
        *own.slot(&["refuse_above"]) = refuse_above.into();
        self
    }

    /// Lets a class pass whatever the signal `name` reads.
    pub fn backlog_spare(mut self, name: &str, class: &str) -> Self {
        self.tree
            .slot(&["backlog", "signals", name, "spare"])
            .push(class);
        self
    }

    setters! {
        /// Caps the writes that are delayed at once. Default: 10,000.
        backlog_queue(length: usize) ["backlog", "queue"] = length;
        /// Sets the longest delay. Default: 5 s.
        backlog_max_wait(wait: Duration) ["backlog", "max_wait"] = duration_text(wait);
        /// Spares the keys that write little, named as in a limit's `per`.
        backlog_fair_by(key: &str) ["backlog", "fair_by"] += key;
        /// Counts what would be refused, and delays and refuses nothing. Default: false.
        backlog_watch(watch: bool) ["backlog", "watch"] = watch;
    }
}
