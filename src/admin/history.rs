//! The last hour, second by second.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Serialize, Serializer};

use crate::Stats;
use crate::algorithm::{Clock, Lock, Nanos};
use crate::stats::Snapshot;

pub(super) const STEP: Duration = Duration::from_secs(1);
pub(super) const MAX_POINTS: usize = 3_600;
/// A point keeps only the limits with the most going on, so its size does not follow the policy's.
const MAX_LIMITS_PER_POINT: usize = 64;

#[derive(Default)]
pub(super) struct History(Lock<VecDeque<Arc<Point>>>);

#[derive(Serialize)]
pub(super) struct Point {
    /// The end of the span, since the Unix epoch.
    time_ms: u64,
    span_ms: u64,
    #[serde(serialize_with = "as_object")]
    limits: Box<[(Arc<str>, Activity)]>,
    /// Limits that were active and did not fit. The sums below include them.
    omitted: usize,
    rejected: u64,
    would_reject: u64,
    queued: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    memory: Option<Memory>,
    #[serde(skip_serializing_if = "Option::is_none")]
    connections: Option<Connections>,
}

/// Requests within a span, and the length of the queue at its end.
#[derive(Clone, Copy, Default, PartialEq, Serialize)]
struct Activity {
    admitted: u64,
    rejected: u64,
    would_reject: u64,
    queued: u64,
}

#[derive(Serialize)]
struct Memory {
    used: u64,
    limit: u64,
}

#[derive(Serialize)]
struct Connections {
    open: u64,
    rejected: u64,
}

/// Orders limits by the trouble that they see, and then by their traffic.
pub(super) type Urgency = (u64, u64);

impl History {
    pub(super) fn push(&self, point: Point) {
        let mut points = self.0.lock();
        if points.len() == MAX_POINTS {
            points.pop_front();
        }
        points.push_back(Arc::new(point));
    }

    /// Oldest first.
    pub(super) fn last(&self, count: usize) -> Vec<Arc<Point>> {
        let points = self.0.lock();
        let start = points.len().saturating_sub(count);
        points.range(start..).cloned().collect()
    }

    /// For each limit that was active in the last minute.
    pub(super) fn urgencies(&self) -> HashMap<Arc<str>, Urgency> {
        let mut sums = HashMap::<_, Urgency>::new();
        for (name, activity) in self.last(60).iter().flat_map(|point| &point.limits) {
            let (sum, (trouble, traffic)) =
                (sums.entry(name.clone()).or_default(), activity.urgency());
            *sum = (sum.0 + trouble, sum.1 + traffic);
        }
        sums
    }
}

/// Turns running totals into points.
pub(super) struct Sampler {
    clock: Clock,
    /// Times count on from here, so they keep their order when the system's clock is set.
    started: Duration,
    sampled: Nanos,
    totals: HashMap<Arc<str>, Activity>,
    connections_rejected: u64,
}

impl Sampler {
    pub(super) fn starting_from(snapshot: &Snapshot) -> Self {
        let total = |(name, stats): (&str, _)| (name.into(), Activity::total(stats));
        Self {
            clock: Clock::new(),
            started: SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default(),
            sampled: 0,
            totals: snapshot.every_limit().map(total).collect(),
            connections_rejected: snapshot.connections_rejected(),
        }
    }

    pub(super) fn next(&mut self, snapshot: &Snapshot) -> Point {
        let mut active = self.activity_until(snapshot);
        let sum = |figure: fn(&Activity) -> u64| active.iter().map(|(_, it)| figure(it)).sum();
        let (rejected, would_reject) = (sum(|it| it.rejected), sum(|it| it.would_reject));
        let queued = sum(|it| it.queued);
        let omitted = active.len().saturating_sub(MAX_LIMITS_PER_POINT);
        active.sort_by_key(|(_, activity)| Reverse(activity.urgency()));
        active.truncate(MAX_LIMITS_PER_POINT);

        let now = self.clock.now();
        let span = now.saturating_sub(std::mem::replace(&mut self.sampled, now));
        let total = snapshot.connections_rejected();
        let earlier = std::mem::replace(&mut self.connections_rejected, total);
        let memory = snapshot.memory_guard().and_then(|stats| stats.memory);
        Point {
            time_ms: self.started.as_millis() as u64 + now / 1_000_000,
            span_ms: span / 1_000_000,
            limits: active.into(),
            omitted,
            rejected,
            would_reject,
            queued,
            memory: memory.map(|it| Memory {
                used: it.used,
                limit: it.limit,
            }),
            connections: snapshot.connections.map(|it| Connections {
                open: it.open,
                rejected: total.saturating_sub(earlier),
            }),
        }
    }

    fn activity_until(&mut self, snapshot: &Snapshot) -> Vec<(Arc<str>, Activity)> {
        // A new map, so that removed limits are forgotten.
        let totals = HashMap::with_capacity(self.totals.len());
        let mut before = std::mem::replace(&mut self.totals, totals);
        let mut active = Vec::new();
        for (name, stats) in snapshot.every_limit() {
            let new = || (name.into(), Activity::default());
            let (name, earlier) = before.remove_entry(name).unwrap_or_else(new);
            let total = Activity::total(stats);
            let activity = total.since(earlier);
            if activity != Activity::default() {
                active.push((name.clone(), activity));
            }
            self.totals.insert(name, total);
        }
        active
    }
}

impl Activity {
    fn total(stats: &Stats) -> Self {
        Self {
            admitted: stats.admitted,
            rejected: stats.rejected,
            would_reject: stats.would_reject,
            queued: stats.queued,
        }
    }

    fn since(self, earlier: Self) -> Self {
        // A limit that was removed and added again has started from zero.
        let growth = |now: u64, before| now.checked_sub(before).unwrap_or(now);
        Self {
            admitted: growth(self.admitted, earlier.admitted),
            rejected: growth(self.rejected, earlier.rejected),
            would_reject: growth(self.would_reject, earlier.would_reject),
            queued: self.queued,
        }
    }

    fn urgency(&self) -> Urgency {
        (
            self.rejected + self.would_reject + self.queued,
            self.admitted,
        )
    }
}

fn as_object<S: Serializer>(limits: &[(Arc<str>, Activity)], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(limits.iter().map(|(name, activity)| (&**name, activity)))
}
