//! One figure, and how it reads as JSON and as samples of a metric.

use std::fmt;
use std::time::Duration;

use serde_json::{Map, Value};
use smallvec::SmallVec;

use crate::algorithm::Histogram;

/// One figure of a `T`.
pub(super) struct Figure<T> {
    /// The name in JSON, which is that of the field in Rust.
    pub name: &'static str,
    pub metric: &'static str,
    pub kind: Kind,
    pub help: &'static str,
    pub read: fn(&T) -> Reading,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Counter,
    Gauge,
    Histogram,
}

pub(super) enum Reading {
    Absent,
    Count(u64),
    Time(Duration),
    Flag(bool),
    /// In a metric, a label named after the figure, on the value 1.
    Text(&'static str),
    ByReason(Vec<(&'static str, u64)>),
    Times(Histogram),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Number {
    Whole(u64),
    Seconds(Duration),
}

/// Every sample of one metric.
pub(crate) struct Family<'a> {
    pub metric: &'static str,
    pub kind: Kind,
    pub help: &'static str,
    /// Each with what follows the metric's name, as in a histogram.
    pub samples: Vec<(&'static str, Labels<'a>, Number)>,
}

pub(super) type Label<'a> = (&'static str, &'a str);
type Labels<'a> = SmallVec<[Label<'a>; 2]>;

pub(super) fn json_of<T>(table: &[Figure<T>], subject: &T) -> Map<String, Value> {
    let entry = |figure: &Figure<T>| {
        let value = match (figure.read)(subject) {
            Reading::Absent => return None,
            Reading::Count(count) => count.into(),
            Reading::Time(time) => time.as_secs_f64().into(),
            Reading::Flag(flag) => flag.into(),
            Reading::Text(text) => text.into(),
            Reading::ByReason(counts) => Value::from_iter(counts),
            Reading::Times(times) => times.steps().map(|(_, end, count)| (end, count)).collect(),
        };
        Some((figure.name.to_owned(), value))
    };
    table.iter().filter_map(entry).collect()
}

/// Each subject comes with the label that tells it from the others, if it needs one.
pub(super) fn families_of<'a, T: 'a>(
    table: &[Figure<T>],
    subjects: impl Iterator<Item = (Option<Label<'a>>, &'a T)> + Clone,
) -> Vec<Family<'a>> {
    let family = |figure: &Figure<T>| {
        let mut samples = Vec::new();
        for (own, subject) in subjects.clone() {
            let mut add = |suffix, label: Option<(&'static str, &'static str)>, number| {
                samples.push((suffix, own.into_iter().chain(label).collect(), number));
            };
            match (figure.read)(subject) {
                Reading::Absent => {}
                Reading::Count(count) => add("", None, Number::Whole(count)),
                Reading::Time(time) => add("", None, Number::Seconds(time)),
                Reading::Flag(flag) => add("", None, Number::Whole(flag.into())),
                Reading::Text(text) => add("", Some((figure.name, text)), Number::Whole(1)),
                Reading::ByReason(counts) => {
                    for (reason, count) in counts {
                        add("", Some(("reason", reason)), Number::Whole(count));
                    }
                }
                Reading::Times(times) => {
                    let mut all = 0;
                    for (_, end, count) in times.steps() {
                        add("_bucket", Some(("le", end)), Number::Whole(count));
                        all = count;
                    }
                    add("_sum", None, Number::Seconds(times.sum()));
                    add("_count", None, Number::Whole(all));
                }
            }
        }
        (!samples.is_empty()).then_some(Family {
            metric: figure.metric,
            kind: figure.kind,
            help: figure.help,
            samples,
        })
    };
    table.iter().filter_map(family).collect()
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Whole(count) => count.fmt(f),
            Self::Seconds(time) => time.as_secs_f64().fmt(f),
        }
    }
}
