//! `/access-log`.

use std::time::Duration;

use axum::body::Body;
use serde::Deserialize;
use serde_json::Value;

use super::reply::{Problem, Reply, json_text};
use super::{Shared, input};
use crate::admin::traffic::Bounds;

const MAX_DURATION: Duration = Duration::from_secs(3_600);
const MAX_SIZE: u64 = 16 << 20;
const MAX_BODY_START: u64 = 1 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Wanted {
    duration: Option<Value>,
    size: Option<Value>,
    body_start: Option<Value>,
}

pub(super) async fn start(state: Shared, body: Body) -> Reply {
    let wanted: Wanted = input::settings(body).await?;
    let bounds = Bounds {
        duration: wanted
            .duration
            .map_or(Ok(Duration::from_secs(30)), duration)?,
        size: wanted
            .size
            .map_or(Ok(1 << 20), |it| size("size", it, MAX_SIZE))?,
        body_start: wanted
            .body_start
            .map_or(Ok(256), |it| size("body_start", it, MAX_BODY_START))?,
    };
    state.traffic.log.start(bounds);
    tracing::info!(?bounds, "access log capture started");
    read(state).await
}

pub(super) async fn read(state: Shared) -> Reply {
    Ok(json_text(state.traffic.log.json()))
}

pub(super) async fn clear(state: Shared) -> Reply {
    state.traffic.log.clear();
    tracing::info!("access log capture cleared");
    read(state).await
}

fn duration(value: Value) -> Result<Duration, Problem> {
    let duration = value
        .as_str()
        .and_then(|it| humantime::parse_duration(it).ok());
    let message = r#"duration: expected a time of at most an hour, such as "30s""#;
    duration
        .filter(|it| *it <= MAX_DURATION)
        .ok_or_else(|| Problem::mistake(message))
}

fn size(key: &str, value: Value, max: u64) -> Result<usize, Problem> {
    let parse = |text: &str| text.parse::<bytesize::ByteSize>().ok();
    let bytes = value
        .as_u64()
        .or_else(|| Some(parse(value.as_str()?)?.as_u64()));
    let message = || format!(r#"{key}: expected a size of at most {max} bytes, such as "1KiB""#);
    let bytes = bytes.filter(|it| *it <= max).map(|it| it as usize);
    bytes.ok_or_else(|| Problem::mistake(message()))
}
