//! Reads bodies, names and query strings, so that each mistake is answered in JSON.

use std::future::poll_fn;
use std::pin::Pin;

use axum::body::{Body, HttpBody};
use axum::extract::{FromRequestParts, RawPathParams};
use http::request::Parts;
use http::{StatusCode, Uri};
use serde::de::DeserializeOwned;

use super::reply::Problem;
use crate::request::query;

/// As much as a policy file may hold.
pub(super) const MAX_POLICY_BYTES: usize = 16 << 20;
pub(super) const MAX_LIMIT_BYTES: usize = 1 << 20;
pub(super) const MAX_KEY_BYTES: usize = 64 << 10;
const MAX_SETTINGS_BYTES: usize = 4 << 10;

/// The `{name}` of a route.
pub(super) struct Name(pub String);

impl<S: Send + Sync> FromRequestParts<S> for Name {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let captures = RawPathParams::from_request_parts(parts, state).await;
        let captures = captures.map_err(Problem::mistake)?;
        // The last, since a prefix that the router is nested under can have captures too.
        let name = captures.iter().last().map(|(_, name)| name);
        Ok(Self(name.unwrap_or_default().to_owned()))
    }
}

pub(super) async fn text(mut body: Body, max_bytes: usize) -> Result<String, Problem> {
    let mut bytes = Vec::new();
    while let Some(frame) = poll_fn(|cx| Pin::new(&mut body).poll_frame(cx)).await {
        let chunk = frame
            .map_err(Problem::mistake)?
            .into_data()
            .unwrap_or_default();
        if bytes.len() + chunk.len() > max_bytes {
            let message = format!("expected a body of at most {max_bytes} bytes");
            return Err(Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "body_too_large",
                message,
            ));
        }
        bytes.extend_from_slice(&chunk);
    }
    String::from_utf8(bytes).map_err(|_| Problem::mistake("expected a body in UTF-8"))
}

/// A small JSON object. No body is the same as `{}`.
pub(super) async fn settings<T: DeserializeOwned>(body: Body) -> Result<T, Problem> {
    let text = text(body, MAX_SETTINGS_BYTES).await?;
    let text = if text.trim().is_empty() { "{}" } else { &text };
    serde_json::from_str(text).map_err(Problem::mistake)
}

/// A JSON object that may hold a key, which serde's own words could quote. `shape` is what it should be.
pub(super) async fn with_secret<T: DeserializeOwned>(
    body: Body,
    shape: &str,
) -> Result<T, Problem> {
    let text = text(body, MAX_KEY_BYTES).await?;
    serde_json::from_str(&text).map_err(|_| Problem::mistake(format!("expected {shape}")))
}

pub(super) fn parameter(uri: &Uri, name: &str) -> Option<String> {
    query::texts(uri.query()?, name).next().map(String::from)
}

pub(super) fn count(uri: &Uri, name: &str, max: usize) -> Result<Option<usize>, Problem> {
    let mistake = || Problem::mistake(format!("{name}: expected a number from 1 to {max}"));
    let parse = |text: String| text.parse().ok().filter(|count| (1..=max).contains(count));
    parameter(uri, name)
        .map(|text| parse(text).ok_or_else(mistake))
        .transpose()
}
