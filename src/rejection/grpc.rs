//! Refusals that a gRPC client understands: a status in one header block, and no body.

use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::{Reason, Rejection};

const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b' ');

const MAX_SUBTYPE: usize = 64;

#[derive(Clone, Debug)]
pub(crate) enum Protocol {
    Http,
    /// With the content type to answer in.
    Grpc(HeaderValue),
}

impl Protocol {
    pub(crate) fn of(content_type: Option<&[u8]>) -> Self {
        let Some((family, rest)) = content_type.and_then(grpc_family) else {
            return Self::Http;
        };
        // Clients pick their codec by the answer's subtype, such as `+json`.
        let subtype = rest
            .split(|byte| *byte == b';')
            .next()
            .unwrap_or_default()
            .trim_ascii();
        let is_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"+-._".contains(byte);
        let is_default = (family, subtype) == ("application/grpc", b"+proto");
        let is_echoed = !is_default
            && (2..=MAX_SUBTYPE).contains(&subtype.len())
            && subtype.iter().all(is_name);
        let whole =
            is_echoed.then(|| HeaderValue::try_from([family.as_bytes(), subtype].concat()).ok());
        Self::Grpc(whole.flatten().unwrap_or(HeaderValue::from_static(family)))
    }

    pub(crate) fn is_grpc(content_type: Option<&[u8]>) -> bool {
        content_type.and_then(grpc_family).is_some()
    }
}

/// The kind of gRPC, and what follows its name.
fn grpc_family(content_type: &[u8]) -> Option<(&'static str, &[u8])> {
    let families = [
        "application/grpc-web-text",
        "application/grpc-web",
        "application/grpc",
    ];
    families.into_iter().find_map(|family| {
        let (start, rest) = content_type.split_at_checked(family.len())?;
        let ends_there = matches!(rest.trim_ascii_start(), [] | [b'+' | b';', ..]);
        (ends_there && start.eq_ignore_ascii_case(family.as_bytes())).then_some((family, rest))
    })
}

pub(super) fn respond(rejection: &Rejection, content_type: HeaderValue) -> Response<Vec<u8>> {
    let status = match rejection.reason() {
        Reason::MalformedBody => "3",
        Reason::BodyTimeout => "4",
        Reason::AddressDenied | Reason::Banned | Reason::Forbidden => "7",
        Reason::Blocked | Reason::CheckFailed | Reason::StoreUnavailable | Reason::Unavailable => {
            "14"
        }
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
    headers.insert(CONTENT_TYPE, content_type);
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
