//! Reads and resets one key of a limit. The key is in the body, since URLs get logged.

use axum::body::Body;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Shared;
use super::input::{self, Name};
use super::reply::{Problem, Reply, json};
use crate::middleware::options::KeyBucket;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Named {
    #[serde(default)]
    key: Value,
}

pub(super) async fn balance(state: Shared, Name(name): Name, body: Body) -> Reply {
    report(&buckets(&state, &name, body).await?).await
}

pub(super) async fn reset(state: Shared, Name(name): Name, body: Body) -> Reply {
    let buckets = buckets(&state, &name, body).await?;
    for bucket in &buckets {
        bucket.reset().await?;
    }
    report(&buckets).await
}

async fn buckets(
    state: &Shared,
    name: &str,
    body: Body,
) -> Result<Vec<Box<dyn KeyBucket>>, Problem> {
    // serde's own words could quote the key.
    let mistake =
        || Problem::mistake(r#"expected {"key": "TEXT"}, or a list with a text for each part"#);
    let text = input::text(body, input::MAX_KEY_BYTES).await?;
    let text = if text.trim().is_empty() { "{}" } else { &text };
    let parts = match serde_json::from_str::<Named>(text)
        .map_err(|_| mistake())?
        .key
    {
        Value::Null => Vec::new(),
        Value::Array(parts) => parts,
        part => vec![part],
    };
    let as_text = |part| match part {
        Value::String(text) => Ok(text),
        Value::Number(number) => Ok(number.to_string()),
        _ => Err(mistake()),
    };
    let parts = parts
        .into_iter()
        .map(as_text)
        .collect::<Result<Vec<_>, _>>()?;
    let parts = Vec::from_iter(parts.iter().map(String::as_str));

    let controls = state.controls();
    let handle = controls.sources.policy.as_ref();
    let policy = handle.map(|it| it.policy()).unwrap_or_default();
    let in_policy = |name: &str| policy.limit(name).is_some();
    match (controls.sources.named_layers(in_policy).get(name), handle) {
        (Some(layer), _) => Ok(vec![layer.bucket_of(&parts)?]),
        (None, Some(handle)) if in_policy(name) => Ok(handle.buckets_of(name, &parts)?),
        (None, _) => Err(Problem::unknown_limit(name)),
    }
}

async fn report(buckets: &[Box<dyn KeyBucket>]) -> Reply {
    let mut balances = Vec::new();
    for bucket in buckets {
        let it = bucket.balance().await?;
        balances.push(json!({
            "unit": it.unit,
            "quota": it.quota.to_string(),
            "remaining": it.remaining,
            "debt": it.debt,
            "full_in_ms": it.full_in.as_nanos().div_ceil(1_000_000) as u64,
        }));
    }
    json(&json!({ "balances": balances }))
}
