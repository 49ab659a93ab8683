//! `/policy` and `/limits`.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use axum::body::Body;
use http::StatusCode;
use serde_json::json;

use super::Shared;
use super::input::{self, MAX_LIMIT_BYTES, MAX_POLICY_BYTES, Name};
use super::reply::{Problem, Reply, json};
use crate::policy::{Limit, Policy, PolicyError, PolicyHandle};

pub(super) async fn get(state: Shared) -> Reply {
    json(&*handle(&state)?.policy())
}

pub(super) async fn put(state: Shared, body: Body) -> Reply {
    let handle = handle(&state)?;
    let text = input::text(body, MAX_POLICY_BYTES).await?;
    to_the_end(move || {
        let sent = Policy::from_json(&text)?;
        handle.update(|policy| {
            let before = std::mem::replace(policy, sent.clone());
            policy.restore_secrets(&before)?;
            policy.refuse_new_sources(&before)
        })?;
        json(&*handle.policy())
    })
    .await
}

pub(super) async fn list_limits(state: Shared) -> Reply {
    let policy = handle(&state).map(|it| it.policy()).unwrap_or_default();
    json(&policy.limits)
}

/// One name gives the limit as `PUT` takes it, and a list gives an object by name.
pub(super) async fn get_limits(state: Shared, Name(names): Name) -> Reply {
    let policy = handle(&state)?.policy();
    let find = |name| {
        policy
            .limit(name)
            .ok_or_else(|| Problem::unknown_limit(name))
    };
    if !names.contains(',') {
        return json(find(&names)?);
    }
    let limits = names.split(',').map(|name| Ok((name, find(name)?)));
    json(&limits.collect::<Result<BTreeMap<_, _>, Problem>>()?)
}

pub(super) async fn put_limit(state: Shared, Name(name): Name, body: Body) -> Reply {
    let handle = handle(&state)?;
    let text = input::text(body, MAX_LIMIT_BYTES).await?;
    to_the_end(move || {
        let limit = Limit::from_json(&text)?;
        handle.set_limit(&name, limit.clone())?;
        json(&limit)
    })
    .await
}

pub(super) async fn delete_limits(state: Shared, Name(names): Name) -> Reply {
    let handle = handle(&state)?;
    to_the_end(move || {
        let names = names.split(',').collect();
        change_limits(&handle, &names, |policy, name| {
            drop(policy.remove_limit(name))
        })?;
        json(&json!({ "deleted": names }))
    })
    .await
}

/// Changes all of `names`, or none if one is unknown. This blocks.
pub(super) fn change_limits(
    handle: &PolicyHandle,
    names: &BTreeSet<&str>,
    change: impl Fn(&mut Policy, &str),
) -> Result<(), Problem> {
    // Looked up inside the change, since the file may differ from the running policy.
    let unknown = Cell::new(None);
    let result = handle.update(|policy| {
        unknown.set(names.iter().find(|name| policy.limit(name).is_none()));
        if unknown.get().is_some() {
            return Err(PolicyError::new("limits", "unknown"));
        }
        names.iter().for_each(|name| change(policy, name));
        Ok(())
    });
    match unknown.get() {
        Some(name) => Err(Problem::unknown_limit(name)),
        None => Ok(result?),
    }
}

/// Runs a change that blocks. It finishes even if the request is dropped.
pub(super) async fn to_the_end(change: impl FnOnce() -> Reply + Send + 'static) -> Reply {
    tokio::task::spawn_blocking(change)
        .await
        .map_err(Problem::internal)?
}

fn handle(state: &Shared) -> Result<PolicyHandle, Problem> {
    let message = "this server has no policy: its limits are set in code";
    let handle = state.controls().sources.policy.clone();
    handle.ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, "no_policy", message))
}
