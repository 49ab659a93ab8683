//! Answers and errors, as JSON.

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::CONTENT_TYPE;
use serde::Serialize;
use serde_json::json;

use crate::key::KeyError;
use crate::policy::PolicyError;

pub(super) type Reply = Result<Response, Problem>;

#[derive(Debug, Serialize)]
pub(super) struct Problem {
    #[serde(skip)]
    status: StatusCode,
    code: &'static str,
    message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    line: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
}

pub(super) fn json(value: &impl Serialize) -> Reply {
    serde_json::to_string(value)
        .map(json_text)
        .map_err(Problem::internal)
}

pub(super) fn json_text(text: String) -> Response {
    ([(CONTENT_TYPE, "application/json")], text).into_response()
}

impl Problem {
    pub(super) fn new(status: StatusCode, code: &'static str, message: impl ToString) -> Self {
        Self {
            status,
            code,
            message: message.to_string(),
            line: None,
            key: None,
        }
    }

    pub(super) fn mistake(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "invalid", message)
    }

    /// Names the field that has the mistake.
    pub(super) fn at(mut self, key: &str) -> Self {
        self.key = Some(key.to_owned());
        self
    }

    pub(super) fn unknown_limit(name: &str) -> Self {
        let message = format!("there is no limit named {name:?}");
        Self::new(StatusCode::NOT_FOUND, "unknown_limit", message)
    }

    pub(super) fn store_unavailable(message: impl ToString) -> Self {
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "store_unavailable",
            message,
        )
    }

    pub(super) fn internal(message: impl ToString) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", message)
    }
}

impl From<PolicyError> for Problem {
    fn from(error: PolicyError) -> Self {
        if error.is_fleet() {
            return Self::store_unavailable(error);
        }
        if error.is_io() {
            tracing::error!(%error, "a change was not saved, and the running policy stays");
            return Self::new(StatusCode::INTERNAL_SERVER_ERROR, "not_saved", error);
        }
        Self {
            line: error.line(),
            key: error.key().map(str::to_owned),
            ..Self::mistake(error)
        }
    }
}

impl From<KeyError> for Problem {
    fn from(error: KeyError) -> Self {
        match error.is_store_unavailable() {
            true => Self::store_unavailable(error),
            false => Self::mistake(error),
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.status, json_text(json!({ "error": self }).to_string())).into_response()
    }
}
