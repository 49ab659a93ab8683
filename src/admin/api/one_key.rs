//! Reads and resets the keys of a limit. A key is in the body, since URLs get logged.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use axum::body::Body;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Shared;
use super::input::{self, Name};
use super::reply::{Problem, Reply, json};
use crate::key::KeyError;
use crate::middleware::options::{KeyBucket, Usage, usages};

const MAX_KEYS: usize = 10_000;

type Buckets = Vec<Box<dyn KeyBucket>>;
type Lookup = Box<dyn Fn(&[&str]) -> Result<Buckets, KeyError> + Send + Sync>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Named {
    #[serde(default)]
    key: Value,
    keys: Option<Vec<Value>>,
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

/// The answer has no keys in it, and goes by their order.
pub(super) async fn usage(state: Shared, Name(name): Name, body: Body) -> Reply {
    let Named { key, keys } = named(body, input::MAX_POLICY_BYTES).await?;
    let is_list = keys.is_some();
    if keys
        .as_ref()
        .is_some_and(|keys| keys.len() > MAX_KEYS || !key.is_null())
    {
        let message = format!("expected either `key`, or at most {MAX_KEYS} `keys`");
        return Err(Problem::mistake(message));
    }
    let keys = keys.unwrap_or_else(|| vec![key]).into_iter().map(parts);
    let keys = keys.collect::<Result<Vec<_>, _>>()?;
    let found = usages(&keys, lookup(&state, &name)?).await?;
    let of_key = |usages: Vec<Usage>| Vec::from_iter(usages.into_iter().map(usage_json));
    let found = Vec::from_iter(found.into_iter().map(of_key));
    match is_list {
        true => json(&json!({ "usages": found })),
        false => json(&json!({ "usage": found[0] })),
    }
}

async fn buckets(state: &Shared, name: &str, body: Body) -> Result<Buckets, Problem> {
    let Named { key, keys: None } = named(body, input::MAX_KEY_BYTES).await? else {
        return Err(mistake());
    };
    let parts = parts(key)?;
    let parts = Vec::from_iter(parts.iter().map(String::as_str));
    Ok(lookup(state, name)?(&parts)?)
}

async fn named(body: Body, max_bytes: usize) -> Result<Named, Problem> {
    let text = input::text(body, max_bytes).await?;
    let text = if text.trim().is_empty() { "{}" } else { &text };
    serde_json::from_str(text).map_err(|_| mistake())
}

/// serde's own words could quote the key.
fn mistake() -> Problem {
    Problem::mistake(r#"expected {"key": "TEXT"}, or a list with a text for each part"#)
}

fn parts(key: Value) -> Result<Vec<String>, Problem> {
    let parts = match key {
        Value::Null => Vec::new(),
        Value::Array(parts) => parts,
        part => vec![part],
    };
    let as_text = |part| match part {
        Value::String(text) => Ok(text),
        Value::Number(number) => Ok(number.to_string()),
        _ => Err(mistake()),
    };
    parts.into_iter().map(as_text).collect()
}

/// Finds a key's buckets in the layer or the policy's limit of this name.
fn lookup(state: &Shared, name: &str) -> Result<Lookup, Problem> {
    let (sources, owned_name) = (&state.controls().sources, name.to_owned());
    match (sources.layer(name), sources.policy.clone()) {
        (Some(layer), _) => Ok(Box::new(move |key| Ok(vec![layer.bucket_of(key)?]))),
        (None, Some(handle)) if handle.policy().limit(name).is_some() => {
            Ok(Box::new(move |key| handle.buckets_of(&owned_name, key)))
        }
        (None, _) => Err(Problem::unknown_limit(name)),
    }
}

/// Every limit that has balances, and whether those are the same on all instances.
pub(super) async fn quotas(state: Shared) -> Reply {
    let sources = &state.controls().sources;
    let policy = sources
        .policy
        .as_ref()
        .map(|it| it.policy())
        .unwrap_or_default();
    let of_policy = policy.limits().filter_map(|(name, limit)| {
        let has_quota = limit.measures.iter().any(|it| it.quota().is_some());
        has_quota.then(|| (name.to_owned(), limit.shared))
    });
    let layers = sources
        .named_layers(|name| policy.limit(name).is_some())
        .into_iter();
    let layers = layers.filter_map(|(name, layer)| Some((name, layer.shares_buckets()?)));
    let entry = |(name, is_shared)| (name, json!({ "shared": is_shared }));
    json(&BTreeMap::from_iter(of_policy.chain(layers).map(entry)))
}

async fn report(buckets: &[Box<dyn KeyBucket>]) -> Reply {
    let millis = |time: Duration| time.as_nanos().div_ceil(1_000_000) as u64;
    let mut balances = Vec::new();
    for bucket in buckets {
        let it = bucket.balance().await?;
        let mut balance = json!({
            "unit": it.unit,
            "quota": it.quota.to_string(),
            "remaining": it.remaining,
            "debt": it.debt,
            "full_in_ms": millis(it.full_in),
        });
        if let Some(usage) = it.usage {
            balance["usage"] = usage_json(usage);
        }
        if let Some(time) = it.banned_for {
            balance["banned_for_ms"] = millis(time).into();
        }
        balances.push(balance);
    }
    json(&json!({ "balances": balances }))
}

fn usage_json(usage: Usage) -> Value {
    json!({
        "unit": usage.unit,
        "current": usage.current,
        "previous": usage.previous,
        "since": usage.since.duration_since(UNIX_EPOCH).map_or(0, |it| it.as_secs()),
    })
}
