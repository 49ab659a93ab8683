//! `/limits/{name}/advice`.

use http::StatusCode;
use serde_json::{Value, json};

use super::Shared;
use super::input::Name;
use super::policy::{change, handle, to_the_end};
use super::reply::{Problem, Reply, json};
use crate::policy::Limit;
use crate::policy::spec::{Concurrency, Measure};
use crate::{Advice, Percentiles, QuotaAdvice, SlotAdvice};

const TRIAL: &str = "-advice";

pub(super) async fn read(state: Shared, Name(name): Name) -> Reply {
    to_the_end(move || {
        let Advice { quotas, slots } = advice(&state, &name)?;
        json(&json!({
            "quotas": Vec::from_iter(quotas.iter().map(quota_json)),
            "slots": Vec::from_iter(slots.iter().map(slots_json)),
        }))
    })
    .await
}

pub(super) async fn restart(state: Shared, Name(name): Name) -> Reply {
    match state.controls().sources.layer(&name) {
        Some(layer) => layer.restart_sample(),
        None => {
            let active = handle(&state).map(|it| it.active().clone()).ok();
            let rule = active.as_ref().and_then(|active| active.rule(&name));
            rule.ok_or_else(|| Problem::unknown_limit(&name))?
                .restart_sample();
        }
    }
    read(state, Name(name)).await
}

/// Adds a copy of the limit that has the advised numbers and only watches.
pub(super) async fn try_out(state: Shared, Name(name): Name) -> Reply {
    let handle = handle(&state)?;
    to_the_end(move || {
        let (advice, trial) = (advice(&state, &name)?, format!("{name}{TRIAL}"));
        if advice == Advice::default() {
            return Err(Problem::mistake(
                "there is no advice yet, since the limit has had no requests",
            ));
        }
        change(&handle, |policy| {
            let in_code = "only a limit of the policy can be copied, and this one is set in code";
            let limit = policy
                .limit(&name)
                .ok_or_else(|| Problem::mistake(in_code))?;
            if policy.limit(&trial).is_some_and(|it| !it.watch) {
                let message = format!("the limit {trial:?} is enforced by now, and stays as it is");
                return Err(Problem::new(StatusCode::CONFLICT, "exists", message));
            }
            Ok(policy
                .insert_limit(&trial, advised(limit, &advice))
                .map(drop)?)
        })?;
        json(&json!({ "name": trial, "limit": handle.policy().limit(&trial) }))
    })
    .await
}

fn advised(limit: &Limit, advice: &Advice) -> Limit {
    let quota = |unit, own| {
        let found = advice.quotas.iter().find(|it| it.unit == unit);
        found.map_or(own, |it| it.advised)
    };
    let slots = |unit| {
        let found = advice
            .slots
            .iter()
            .find(|it| it.unit == unit && it.requests > 0);
        found.map(|it| it.used.p99 as u64)
    };
    let mut limit = limit.clone();
    for measure in &mut limit.measures {
        *measure = match *measure {
            Measure::Rate(own) => Measure::Rate(quota("requests", own)),
            Measure::Operations(own) => Measure::Operations(quota("operations", own)),
            Measure::Throughput(own) => Measure::Throughput(quota("bytes", own)),
            Measure::Concurrency(own) => {
                Measure::Concurrency(slots("requests").map_or(own, Concurrency::Fixed))
            }
            Measure::ConcurrentOperations(own) => {
                Measure::ConcurrentOperations(slots("operations").unwrap_or(own))
            }
            other => other,
        };
    }
    (limit.watch, limit.enabled) = (true, true);
    limit
}

fn advice(state: &Shared, name: &str) -> Result<Advice, Problem> {
    let Some(layer) = state.controls().sources.layer(name) else {
        let of_policy = handle(state).ok().and_then(|handle| handle.advice(name));
        return of_policy.ok_or_else(|| Problem::unknown_limit(name));
    };
    let mut advice = Advice::default();
    layer.add_advice(&mut advice);
    Ok(advice)
}

fn quota_json(advice: &QuotaAdvice) -> Value {
    // As a policy has them, so that they can be pasted into one.
    let settings = |quota| {
        let limit = match advice.unit {
            "operations" => Limit::builder().operations(quota),
            "bytes" => Limit::builder().throughput(quota),
            _ => Limit::builder().rate(quota),
        };
        json!(limit.build().ok())
    };
    json!({
        "unit": advice.unit,
        "sampled_for_ms": advice.sampled_for.as_millis() as u64,
        "keys": advice.keys,
        "sampled_keys": advice.sampled_keys,
        "keys_hit": advice.keys_hit,
        "current": settings(advice.current),
        "advised": settings(advice.advised),
        "per_second": percentiles_json(advice.per_second),
        "bursts": percentiles_json(advice.bursts),
    })
}

fn slots_json(advice: &SlotAdvice) -> Value {
    json!({
        "unit": advice.unit,
        "sampled_for_ms": advice.sampled_for.as_millis() as u64,
        "requests": advice.requests,
        "used": percentiles_json(advice.used),
        "waits": advice.waits,
        "wait_seconds": percentiles_json(advice.wait_seconds),
    })
}

fn percentiles_json(Percentiles { p50, p90, p99, max }: Percentiles) -> Value {
    json!({ "p50": p50, "p90": p90, "p99": p99, "max": max })
}
