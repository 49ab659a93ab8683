//! `/clients`.

use axum::body::Body;
use http::Uri;
use serde::Deserialize;
use serde_json::json;

use super::policy::handle;
use super::reply::{Problem, Reply, json};
use super::{Shared, input};
use crate::admin::traffic::WINDOW;
use crate::middleware::options::ClientKey;
use crate::policy::MAX_OBSERVED_CLIENTS;

const DEFAULT_TOP: usize = 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Pasted {
    key: String,
}

pub(super) async fn busiest(state: Shared, uri: Uri) -> Reply {
    let count = input::count(&uri, "top", MAX_OBSERVED_CLIENTS)?.unwrap_or(DEFAULT_TOP);
    let mut lists = json!(state.traffic.busiest_clients(count));
    lists["window_ms"] = (WINDOW / 1_000_000).into();
    json(&lists)
}

/// The id of a key, with its counts if it has any.
pub(super) async fn find(state: Shared, body: Body) -> Reply {
    let Pasted { key } = input::with_secret(body, r#"{"key": "TEXT"}"#).await?;
    let key = pasted_key(&state, &key)?;
    match state.traffic.counts_of(&key) {
        Some(counts) => json(&counts),
        None => json(&key.json(true)),
    }
}

pub(super) fn pasted_key(state: &Shared, text: &str) -> Result<ClientKey, Problem> {
    if text.trim().is_empty() {
        return Err(Problem::mistake("expected a key that is not empty").at("key"));
    }
    let active = handle(state).ok().map(|it| it.active().clone());
    let of_token = active.and_then(|active| active.client_of_token(text));
    Ok(of_token.unwrap_or_else(|| ClientKey::of_pasted(text)))
}
