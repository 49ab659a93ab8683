//! Refusals that a gRPC client understands: a status in one header block, and no body.

use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::{Reason, Rejection};

const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b' ');

#[derive(Clone, Copy, Debug)]
pub(crate) enum Protocol {
    Http,
    /// With the content type to answer in.
    Grpc(&'static str),
}

impl Protocol {
    pub(crate) fn of(content_type: Option<&[u8]>) -> Self {
        let content_type = content_type.unwrap_or_default();
        let starts_with = |name: &&str| {
            let start = content_type.get(..name.len());
            start.is_some_and(|start| start.eq_ignore_ascii_case(name.as_bytes()))
        };
        [
            "application/grpc-web-text",
            "application/grpc-web",
            "application/grpc",
        ]
        .into_iter()
        .find(starts_with)
        .map_or(Self::Http, Self::Grpc)
    }
}

pub(super) fn respond(rejection: &Rejection, content_type: &'static str) -> Response<Vec<u8>> {
    let status = match rejection.reason() {
        Reason::MalformedBody => "3",
        Reason::BodyTimeout => "4",
        Reason::AddressDenied => "7",
        Reason::Blocked | Reason::StoreUnavailable => "14",
        Reason::MissingKey => "16",
        _ => "8",
    };
    let pushback = match rejection.retry_after_ms() {
        // Clients read it as a 32-bit number.
        Some(ms) => ms.min(i32::MAX as u64).into(),
        None => HeaderValue::from_static("-1"),
    };
    let mut response = Response::new(Vec::new());
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert("grpc-status", HeaderValue::from_static(status));
    headers.insert("grpc-retry-pushback-ms", pushback);
    let message = utf8_percent_encode(rejection.message(), ESCAPED).to_string();
    if let Ok(message) = HeaderValue::try_from(message) {
        headers.insert("grpc-message", message);
    }
    response
}

/// The HTTP status that means the same as a `grpc-status`.
pub(crate) fn http_status_of_grpc(status: &[u8]) -> StatusCode {
    match status {
        b"0" => StatusCode::OK,
        b"3" | b"9" | b"11" => StatusCode::BAD_REQUEST,
        b"4" => StatusCode::GATEWAY_TIMEOUT,
        b"5" => StatusCode::NOT_FOUND,
        b"6" | b"10" => StatusCode::CONFLICT,
        b"7" => StatusCode::FORBIDDEN,
        b"8" => StatusCode::TOO_MANY_REQUESTS,
        b"12" => StatusCode::NOT_IMPLEMENTED,
        b"14" => StatusCode::SERVICE_UNAVAILABLE,
        b"16" => StatusCode::UNAUTHORIZED,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}
