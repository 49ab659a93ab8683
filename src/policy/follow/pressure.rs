//! Whether an engine is under pressure, in words for whoever is on call.

use std::time::Duration;

use super::room::is_short;
use super::source::Source;
use crate::policy::spec::{BacklogSettings, FollowSettings, TASK_AGE, TASKS};
use crate::search::Engine;

/// A few points below where writes are refused, so that there is time to act.
const FULL_DISK: u64 = 90;
const RECENT: Duration = Duration::from_secs(10);

/// The thresholds of `backlog` come before those that `[follow]` has by default.
pub(super) fn of(
    source: &Source,
    (settings, engine): &(FollowSettings, Engine),
    backlog: Option<&BacklogSettings>,
) -> Option<String> {
    let (reading, signals) = (&source.reading, settings.signals(*engine));
    let is_high = |signal: &str, value: u64| {
        let own = backlog.and_then(|it| it.signals.get(signal));
        let usual = own.or(signals.get(signal)).map(|it| it.usual);
        let most = usual.and_then(|it| it.delay_above.or(it.refuse_above));
        most.is_some_and(|most| value > most)
    };
    let nodes = || reading.nodes.values();
    let disk = nodes().filter_map(|it| it.disk_percent).max().unwrap_or(0);
    let (tasks, age) = (reading.tasks, reading.task_age.as_secs());
    let signs = [
        (
            nodes().any(|node| is_short(node, settings)),
            "its memory is nearly full".to_owned(),
        ),
        (
            source.refused_at.is_some_and(|at| at.elapsed() < RECENT),
            "it refuses work".to_owned(),
        ),
        (
            settings.disk && disk >= FULL_DISK,
            format!("its disk is {disk}% full"),
        ),
        (
            is_high(TASKS, tasks),
            format!("{tasks} writes wait in its queue"),
        ),
        (
            is_high(TASK_AGE, age),
            format!("its queue is {age} s behind"),
        ),
    ];
    let signs = Vec::from_iter(signs.into_iter().filter(|it| it.0).map(|it| it.1));
    (source.is_fresh() && !signs.is_empty()).then(|| signs.join(", and "))
}
