//! The `[backlog]` section: its values, and how they are read, written and set in code.

use std::collections::BTreeMap;
use std::time::Duration;

use super::bounds::{MAX_NAME_BYTES, MAX_SIGNALS};
use super::quantity::duration_text;
use super::read::{Field, early_key_parts};
use super::write::Table;
use super::{KeyPart, PolicyBuilder, PolicyError};
use crate::limits::backlog::{DEFAULT_MAX_WAIT, DEFAULT_QUEUE};

pub(super) const KEYS: &[&str] = &["signals", "queue", "max_wait", "fair_by", "watch"];
const SIGNAL_KEYS: &[&str] = &["delay_above", "refuse_above"];

#[derive(Clone, PartialEq)]
pub(crate) struct BacklogSettings {
    pub signals: BTreeMap<String, Thresholds>,
    pub queue: usize,
    pub max_wait: Duration,
    pub fair_by: Vec<KeyPart>,
    pub watch: bool,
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
            Ok((name.to_owned(), thresholds(&field)?))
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
                let one = Table::default().optional("delay_above", it.delay_above);
                all.optional(name, Some(one.optional("refuse_above", it.refuse_above)))
            });
        Table::default()
            .or_default("queue", self.queue, DEFAULT_QUEUE, |len| len)
            .or_default("max_wait", self.max_wait, DEFAULT_MAX_WAIT, duration_text)
            .one_or_list("fair_by", KeyPart::words(&self.fair_by))
            .or_default("watch", self.watch, false, |watch| watch)
            .optional("signals", Some(signals))
    }
}

fn thresholds(field: &Field<'_>) -> Result<Thresholds, PolicyError> {
    let section = field.section(SIGNAL_KEYS)?;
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
