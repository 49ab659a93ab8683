//! The emergency block, and watching against enforcing.

use axum::body::Body;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Shared;
use super::input::{self, Name};
use super::policy::{change, to_the_end};
use super::reply::{Problem, Reply, json};

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Switch {
    enabled: bool,
}

pub(super) async fn get_block(state: Shared) -> Reply {
    let enabled = state.controls().block.is_enabled();
    json(&Switch { enabled })
}

pub(super) async fn put_block(state: Shared, body: Body) -> Reply {
    let switch: Switch = input::settings(body).await?;
    let (controls, enabled) = (state.controls(), switch.enabled);
    controls.block.set_enabled(enabled);
    let Some(fleet) = controls.sources.policy.as_ref().and_then(|it| it.fleet()) else {
        return json(&switch);
    };
    to_the_end(move || match fleet.spread_block() {
        Ok(()) => json(&json!({ "enabled": enabled, "fleet": true })),
        Err(trouble) => {
            let warning = format!(
                "switched on this instance only, until it reaches the fleet again: {trouble}"
            );
            tracing::warn!(enabled, "the emergency block is {warning}");
            json(&json!({ "enabled": enabled, "fleet": false, "warning": warning }))
        }
    })
    .await
}

pub(super) async fn put_watch(state: Shared, Name(name): Name, body: Body) -> Reply {
    let switch: Switch = input::settings(body).await?;
    let controls = state.controls();
    let handle = controls.sources.policy.clone();
    if let Some(layer) = controls.sources.layer(&name) {
        layer.options().counters.set_watch(switch.enabled);
        tracing::info!(limit = %name, watch = switch.enabled, "limit switched");
        return json(&switch);
    }
    let handle = handle.ok_or_else(|| Problem::unknown_limit(&name))?;
    to_the_end(move || {
        change(&handle, |policy| {
            let limit = policy.limits.get_mut(&name);
            limit.ok_or_else(|| Problem::unknown_limit(&name))?.watch = switch.enabled;
            Ok(())
        })?;
        json(&switch)
    })
    .await
}
