//! The name, metric and meaning of every figure.

use super::figure::Figure;
use super::figure::Kind::{Counter, Gauge, Histogram};
use super::figure::Reading::{self, Absent, ByReason, Count, Flag, Text, Time, Times};
use crate::listener::{ConnectionRejections, ConnectionStats};
use crate::{MemoryStats, Reason, Stats};

pub(super) const LIMIT: &[Figure<Stats>] = &[
    Figure {
        name: "admitted",
        metric: "weir_admitted_total",
        kind: Counter,
        help: "Requests that the limit let through.",
        read: |stats| Count(stats.admitted),
    },
    Figure {
        name: "rejected",
        metric: "weir_rejected_total",
        kind: Counter,
        help: "Requests that the limit refused.",
        read: |stats| Count(stats.rejected),
    },
    Figure {
        name: "rejected_for",
        metric: "weir_rejected_for_total",
        kind: Counter,
        help: "Requests that the limit refused, by reason.",
        read: |stats| ByReason(reasons_met(stats)),
    },
    Figure {
        name: "would_reject",
        metric: "weir_would_reject_total",
        kind: Counter,
        help: "Requests that the limit would have refused while it only watched.",
        read: |stats| Count(stats.would_reject),
    },
    Figure {
        name: "delayed",
        metric: "weir_delayed_total",
        kind: Counter,
        help: "Times that the limit made a request or a chunk wait.",
        read: |stats| Count(stats.delayed),
    },
    Figure {
        name: "wait_time",
        metric: "weir_wait_time_seconds_total",
        kind: Counter,
        help: "The time of all waits together.",
        read: |stats| Time(stats.wait_time),
    },
    Figure {
        name: "waits",
        metric: "weir_wait_seconds",
        kind: Histogram,
        help: "The waits that have ended, by how long they took.",
        // Thousands of limits that never wait would each add fourteen series.
        read: |stats| match stats.delayed {
            0 => Absent,
            _ => Times(stats.waits),
        },
    },
    Figure {
        name: "slot_time",
        metric: "weir_slot_time_seconds_total",
        kind: Counter,
        help: "The time for which slots were held, all together.",
        read: |stats| stats.concurrency.map_or(Absent, |_| Time(stats.slot_time)),
    },
    Figure {
        name: "slot_times",
        metric: "weir_slot_seconds",
        kind: Histogram,
        help: "The requests that have given their slots back, by how long they held them.",
        read: |stats| match stats.slot_times == Default::default() {
            true => Absent,
            false => Times(stats.slot_times),
        },
    },
    Figure {
        name: "keyless",
        metric: "weir_keyless_total",
        kind: Counter,
        help: "Requests that had no key for the limit.",
        read: |stats| once_met(stats.keyless),
    },
    Figure {
        name: "beyond_max_keys",
        metric: "weir_beyond_max_keys_total",
        kind: Counter,
        help: "Requests whose key found the limit's table of keys full.",
        read: |stats| once_met(stats.beyond_max_keys),
    },
    Figure {
        name: "bytes",
        metric: "weir_bytes_total",
        kind: Counter,
        help: "Body bytes charged to the limit.",
        read: |stats| Count(stats.bytes),
    },
    Figure {
        name: "in_flight",
        metric: "weir_in_flight",
        kind: Gauge,
        help: "Requests that hold a slot or a memory reservation.",
        read: |stats| Count(stats.in_flight),
    },
    Figure {
        name: "queued",
        metric: "weir_queued",
        kind: Gauge,
        help: "Requests that wait or are held.",
        read: |stats| Count(stats.queued),
    },
    Figure {
        name: "keys",
        metric: "weir_keys",
        kind: Gauge,
        help: "Keys that have state.",
        read: |stats| Count(stats.keys),
    },
    Figure {
        name: "overloaded",
        metric: "weir_overloaded",
        kind: Gauge,
        help: "1 while the limit's slots or memory are too few for the work.",
        read: |stats| match stats.concurrency.is_some() || stats.memory.is_some() {
            true => Flag(stats.overloaded),
            false => Absent,
        },
    },
    Figure {
        name: "watch",
        metric: "weir_watch",
        kind: Gauge,
        help: "1 if the limit only watches.",
        read: |stats| Flag(stats.watch),
    },
    Figure {
        name: "concurrency",
        metric: "weir_concurrency",
        kind: Gauge,
        help: "The number of slots.",
        read: |stats| stats.concurrency.map_or(Absent, Count),
    },
];

pub(super) const MEMORY: &[Figure<MemoryStats>] = &[
    Figure {
        name: "used",
        metric: "weir_memory_used_bytes",
        kind: Gauge,
        help: "Memory in use at the last reading.",
        read: |memory| Count(memory.used),
    },
    Figure {
        name: "limit",
        metric: "weir_memory_limit_bytes",
        kind: Gauge,
        help: "The level above which large requests are held.",
        read: |memory| Count(memory.limit),
    },
    Figure {
        name: "reserved",
        metric: "weir_memory_reserved_bytes",
        kind: Gauge,
        help: "Memory reserved for admitted requests.",
        read: |memory| Count(memory.reserved),
    },
    Figure {
        name: "source",
        metric: "weir_memory_source",
        kind: Gauge,
        help: "1 for where the reading comes from.",
        read: |memory| Text(memory.source),
    },
];

pub(super) const CONNECTIONS: &[Figure<ConnectionStats>] = &[
    Figure {
        name: "open",
        metric: "weir_connections_open",
        kind: Gauge,
        help: "Connections that are open.",
        read: |stats| Count(stats.open),
    },
    Figure {
        name: "admitted",
        metric: "weir_connections_admitted_total",
        kind: Counter,
        help: "Connections that got in.",
        read: |stats| Count(stats.admitted),
    },
    Figure {
        name: "rejected",
        metric: "weir_connections_rejected_total",
        kind: Counter,
        help: "Connections that were refused or closed.",
        read: |stats| Count(stats.rejected),
    },
    Figure {
        name: "rejected_for",
        metric: "weir_connections_rejected_for_total",
        kind: Counter,
        help: "Connections that were refused or closed, by reason.",
        read: |stats| ByReason(refusals(&stats.rejected_for).into()),
    },
];

#[cfg(feature = "redis")]
pub(super) const STORE: &[Figure<crate::store::StoreStats>] = &[
    Figure {
        name: "available",
        metric: "weir_store_available",
        kind: Gauge,
        help: "1 while the store is in use.",
        read: |stats| Flag(stats.available),
    },
    Figure {
        name: "round_trips",
        metric: "weir_store_round_trips_total",
        kind: Counter,
        help: "Calls to the store for decisions and refunds.",
        read: |stats| Count(stats.round_trips),
    },
    Figure {
        name: "failures",
        metric: "weir_store_failures_total",
        kind: Counter,
        help: "Calls to the store and attempts to connect that failed.",
        read: |stats| Count(stats.failures),
    },
    Figure {
        name: "fallbacks",
        metric: "weir_store_fallbacks_total",
        kind: Counter,
        help: "Decisions that were made without the store.",
        read: |stats| Count(stats.fallbacks),
    },
];

#[cfg(feature = "policy")]
pub(super) const ENGINE: &[Figure<crate::policy::EngineStats>] = &[
    Figure {
        name: "ok",
        metric: "weir_engine_ok",
        kind: Gauge,
        help: "0 while the engine's state or its aliases cannot be read.",
        read: |stats| Flag(stats.error.is_none()),
    },
    Figure {
        name: "under_pressure",
        metric: "weir_engine_under_pressure",
        kind: Gauge,
        help: "1 while the engine is short of memory or disk, refuses work, or has a long queue.",
        read: |stats| Flag(stats.pressure.is_some()),
    },
    Figure {
        name: "failures",
        metric: "weir_engine_failures_total",
        kind: Counter,
        help: "Readings of the engine that failed.",
        read: |stats| Count(stats.failures),
    },
    Figure {
        name: "age",
        metric: "weir_engine_reading_age_seconds",
        kind: Gauge,
        help: "The time since the engine's state was last read.",
        read: |stats| stats.age.map_or(Absent, Time),
    },
    Figure {
        name: "heap_percent",
        metric: "weir_engine_heap_percent",
        kind: Gauge,
        help: "The heap or memory in use on the engine's fullest node.",
        read: |stats| stats.heap_percent.map_or(Absent, Count),
    },
    Figure {
        name: "disk_percent",
        metric: "weir_engine_disk_percent",
        kind: Gauge,
        help: "The disk in use on the engine's fullest node.",
        read: |stats| stats.disk_percent.map_or(Absent, Count),
    },
    Figure {
        name: "tasks",
        metric: "weir_engine_tasks",
        kind: Gauge,
        help: "The writes in the engine's queue.",
        read: |stats| Count(stats.tasks),
    },
    Figure {
        name: "task_age",
        metric: "weir_engine_task_age_seconds",
        kind: Gauge,
        help: "How long ago the engine accepted the task that it works on.",
        read: |stats| Time(stats.task_age),
    },
    Figure {
        name: "aliases",
        metric: "weir_engine_aliases",
        kind: Gauge,
        help: "The aliases and data streams that are known.",
        read: |stats| Count(stats.aliases),
    },
];

#[cfg(feature = "policy")]
pub(super) const RELOAD: &[Figure<crate::policy::ReloadStats>] = &[
    Figure {
        name: "ok",
        metric: "weir_reload_ok",
        kind: Gauge,
        help: "0 while the policy's file has been refused, and an older policy is in force.",
        read: |stats| Flag(stats.error.is_none()),
    },
    Figure {
        name: "failures",
        metric: "weir_reload_failures_total",
        kind: Counter,
        help: "Reloads of the policy's file that failed.",
        read: |stats| Count(stats.failures),
    },
    Figure {
        name: "time",
        metric: "weir_reload_timestamp_seconds",
        kind: Gauge,
        help: "When the policy's file was last reloaded or refused.",
        read: |stats| {
            let time = stats
                .time
                .and_then(|it| it.duration_since(std::time::UNIX_EPOCH).ok());
            time.map_or(Absent, Time)
        },
    },
];

pub(super) const BLOCK: &[Figure<bool>] = &[Figure {
    name: "blocked",
    metric: "weir_blocked",
    kind: Gauge,
    help: "1 while the emergency block is on.",
    read: |blocked| Flag(*blocked),
}];

pub(super) const ACCESS_LOG: &[Figure<u64>] = &[Figure {
    name: "dropped",
    metric: "weir_access_log_dropped_total",
    kind: Counter,
    help: "Lines that did not reach the access log's file.",
    read: |dropped| Count(*dropped),
}];

fn once_met(count: u64) -> Reading {
    if count == 0 { Absent } else { Count(count) }
}

/// Most limits only ever meet one reason, so the others get no series.
fn reasons_met(stats: &Stats) -> Vec<(&'static str, u64)> {
    let count = |reason: &Reason| (reason.code(), stats.rejected_for(*reason));
    let counts = Reason::ALL.iter().map(count);
    counts.filter(|(_, count)| *count > 0).collect()
}

fn refusals(stats: &ConnectionRejections) -> [(&'static str, u64); 5] {
    [
        ("max", stats.max),
        ("max_per_ip", stats.max_per_ip),
        ("rate_limited", stats.rate_limited),
        ("address_denied", stats.address_denied),
        ("blocked", stats.blocked),
    ]
}
