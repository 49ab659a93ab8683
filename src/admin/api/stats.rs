//! `/stats`, its history and `/metrics`.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use axum::response::IntoResponse;
use http::Uri;
use http::header::CONTENT_TYPE;
use serde_json::json;

use super::reply::{Reply, json};
use super::{Shared, input};
use crate::Stats;
use crate::admin::history::{History, MAX_POINTS};
use crate::admin::prometheus::{self, Exposition};

const MAX_TOP_LIMITS: usize = 1_000;

pub(super) async fn now(state: Shared, uri: Uri) -> Reply {
    let top = input::count(&uri, "top", MAX_TOP_LIMITS)?;
    let mut snapshot = state.snapshot();
    let limit_count = snapshot.limits.len();
    // Before any limit is left out, since a memory layer is one of them.
    let memory = snapshot.memory_json();
    if let Some(part) = input::parameter(&uri, "contains").map(|it| it.to_lowercase()) {
        snapshot
            .limits
            .retain(|name, _| name.to_lowercase().contains(&part));
    }
    if let Some(top) = top {
        snapshot.limits = most_urgent(snapshot.limits, top, &state.history);
    }

    let mut stats = snapshot.json();
    stats.insert("memory".into(), memory.into());
    stats.insert("limit_count".into(), limit_count.into());
    let problems = state.problems();
    if !problems.is_empty() {
        stats.insert("problems".into(), problems.into());
    }
    if let Some(policy) = state
        .controls()
        .sources
        .policy
        .as_ref()
        .map(|it| it.policy())
    {
        stats.insert("enabled".into(), policy.enabled.into());
        if policy.is_of_fleet() {
            stats.insert("fleet".into(), true.into());
        }
        let limits = stats.get_mut("limits").and_then(|it| it.as_object_mut());
        for (name, figures) in limits.into_iter().flatten().filter(|_| top.is_some()) {
            if let Some(limit) = policy.limit(name) {
                figures["settings"] = json!(limit);
            }
        }
    }
    json(&stats)
}

fn most_urgent(
    limits: BTreeMap<String, Stats>,
    count: usize,
    history: &History,
) -> BTreeMap<String, Stats> {
    let urgencies = history.urgencies();
    let mut limits = Vec::from_iter(limits);
    limits.sort_by_cached_key(|(name, _)| Reverse(urgencies.get(&**name)));
    limits.into_iter().take(count).collect()
}

pub(super) async fn history(state: Shared, uri: Uri) -> Reply {
    let count = input::count(&uri, "last", MAX_POINTS)?.unwrap_or(MAX_POINTS);
    let points = state.history.last(count);
    let points = Vec::from_iter(points.iter().map(|point| &**point));
    json(&BTreeMap::from([("points", points)]))
}

pub(super) async fn metrics(state: Shared) -> impl IntoResponse {
    let text = Exposition(&state.snapshot()).to_string();
    ([(CONTENT_TYPE, prometheus::CONTENT_TYPE)], text)
}
