//! `/policy` and `/limits`.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use axum::body::Body;
use axum::response::IntoResponse;
use http::header::{ETAG, IF_MATCH, IF_NONE_MATCH};
use http::{HeaderMap, StatusCode};
use serde_json::json;

use super::Shared;
use super::input::{self, MAX_LIMIT_BYTES, MAX_POLICY_BYTES, Name};
use super::reply::{Problem, Reply, json};
use crate::policy::identity::id_of;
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
            let before = policy.replace(sent.clone());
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
        return with_version(find(&names)?);
    }
    let limits = names.split(',').map(|name| Ok((name, find(name)?)));
    json(&limits.collect::<Result<BTreeMap<_, _>, Problem>>()?)
}

pub(super) async fn put_limit(
    state: Shared,
    Name(name): Name,
    head: HeaderMap,
    body: Body,
) -> Reply {
    let handle = handle(&state)?;
    let text = input::text(body, MAX_LIMIT_BYTES).await?;
    to_the_end(move || {
        let limit = Limit::from_json(&text)?;
        change(&handle, |policy| {
            check_version(&head, policy.limit(&name))?;
            Ok(policy.insert_limit(&name, limit.clone()).map(drop)?)
        })?;
        with_version(handle.policy().limit(&name).unwrap_or(&limit))
    })
    .await
}

pub(super) async fn delete_limits(state: Shared, Name(names): Name, head: HeaderMap) -> Reply {
    let handle = handle(&state)?;
    to_the_end(move || {
        let names = BTreeSet::from_iter(names.split(','));
        change(&handle, |policy| {
            names.iter().try_for_each(|name| {
                let removed = policy.remove_limit(name);
                check_version(
                    &head,
                    Some(&removed.ok_or_else(|| Problem::unknown_limit(name))?),
                )
            })
        })?;
        json(&json!({ "deleted": names }))
    })
    .await
}

/// Changes the newest policy, which may differ from the running one, or else nothing. This blocks.
pub(super) fn change(
    handle: &PolicyHandle,
    change: impl Fn(&mut Policy) -> Result<(), Problem>,
) -> Result<(), Problem> {
    let problem = Cell::new(None);
    let changed = handle.update(|policy| {
        let found = change(policy).err();
        let stop = found
            .as_ref()
            .map(|_| PolicyError::new("limits", "unchanged"));
        problem.set(found);
        stop.map_or(Ok(()), Err)
    });
    problem.take().map_or_else(|| Ok(changed?), Err)
}

fn with_version(limit: &Limit) -> Reply {
    Ok(([(ETAG, version(limit))], json(limit)?).into_response())
}

fn version(limit: &Limit) -> String {
    let text = json!(limit).to_string();
    format!("\"{:016x}\"", id_of("limit", text.as_bytes()))
}

/// Keeps a change from overwriting one that its sender has not seen, if it says which it has seen.
fn check_version(head: &HeaderMap, limit: Option<&Limit>) -> Result<(), Problem> {
    let is_listed = |name| {
        let mut tags = head.get(name)?.to_str().unwrap_or_default().split(',');
        let is_it = |tag: &str| limit.is_some_and(|it| tag == "*" || tag == version(it));
        Some(tags.any(|tag| is_it(tag.trim().trim_start_matches("W/"))))
    };
    let (code, message) = match (is_listed(IF_MATCH), is_listed(IF_NONE_MATCH)) {
        (Some(false), _) => (
            "changed",
            "someone has changed or removed this limit meanwhile",
        ),
        (_, Some(true)) => ("exists", "there is a limit of this name already"),
        _ => return Ok(()),
    };
    Err(Problem::new(StatusCode::PRECONDITION_FAILED, code, message))
}

/// Runs a change that blocks. It finishes even if the request is dropped.
pub(super) async fn to_the_end(change: impl FnOnce() -> Reply + Send + 'static) -> Reply {
    tokio::task::spawn_blocking(change)
        .await
        .map_err(Problem::internal)?
}

pub(super) fn handle(state: &Shared) -> Result<PolicyHandle, Problem> {
    let message = "this server has no policy: its limits are set in code";
    let handle = state.controls().sources.policy.clone();
    handle.ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, "no_policy", message))
}
