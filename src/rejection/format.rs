//! The bodies of refusals.

use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use serde_json::{Value, json};

use super::{Reason, Rejection, ResponseMapper};

const PROBLEM_TYPES: &str = "https://iana.org/assignments/http-problem-types";

/// The shape of a refusal's body. Pass one to a layer's `mapper`.
///
/// A search engine's shape makes its clients back off as they would with the engine itself.
///
/// ```
/// use tower_weir::{Format, Quota, RateLimiter, Rejection, ResponseMapper};
///
/// let denied = RateLimiter::new(Quota::per_second(0)).check(1).unwrap_err();
/// let response = Format::Algolia.respond(&Rejection::from(denied));
/// assert_eq!(response.body(), br#"{"message":"rate limited; retry after 1s","status":429}"#);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// `{"error":{"code":…,"message":…,"limit":…,"retry_after_ms":…}}`
    #[default]
    Json,
    /// RFC 9457, as `application/problem+json`, with `violated-policies`, `code` and `retry_after_ms`. The
    /// type is IANA's `quota-exceeded` for `rate_limited`, `temporary-reduced-capacity` for all else that can
    /// be retried, and `about:blank` for the rest.
    Problem,
    /// `error.type`, `error.reason`, `error.root_cause` and `status`.
    Elasticsearch,
    /// As Elasticsearch, with OpenSearch's exception names.
    OpenSearch,
    /// `message`, `code`, `type` and `link`.
    Meilisearch,
    /// `status.error` and `time`. A cost that can never fit is a 429 with no `Retry-After`.
    Qdrant,
    /// `message` and `status`.
    Algolia,
    /// `message`.
    Typesense,
}

impl ResponseMapper for Format {
    fn respond(&self, rejection: &Rejection) -> Response<Vec<u8>> {
        let status = match (self, rejection.reason()) {
            (Self::Qdrant, Reason::CostExceedsBurst) => StatusCode::TOO_MANY_REQUESTS,
            _ => rejection.status(),
        };
        let message = rejection.message();
        let text = |body: Value| body.to_string().into_bytes();
        let body = match self {
            Self::Json => own_json(rejection),
            Self::Problem => text(problem(rejection)),
            Self::Elasticsearch => text(elastic(rejection, "es_rejected_execution_exception")),
            Self::OpenSearch => text(elastic(rejection, "rejected_execution_exception")),
            Self::Meilisearch => text(meilisearch(rejection)),
            Self::Qdrant => text(json!({"status": {"error": message}, "time": 0.0})),
            Self::Algolia => text(json!({"message": message, "status": status.as_u16()})),
            Self::Typesense => text(json!({"message": message})),
        };
        let content_type = match self {
            Self::Problem => const { HeaderValue::from_static("application/problem+json") },
            _ => const { HeaderValue::from_static("application/json") },
        };
        let mut response = Response::new(body);
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, content_type);
        if *self == Self::Elasticsearch {
            // Elastic's clients distrust a server that does not send this.
            let product = HeaderValue::from_static("Elasticsearch");
            response.headers_mut().insert("x-elastic-product", product);
        }
        response
    }
}

/// Written field by field, because a flood is answered with this one.
fn own_json(rejection: &Rejection) -> Vec<u8> {
    const INFALLIBLE: &str = "text and numbers can be written to a Vec";
    let mut body = Vec::with_capacity(192);
    let fields = [
        (r#"{"error":{"code":"#, rejection.reason().code()),
        (r#","message":"#, rejection.message()),
        (r#","limit":"#, rejection.limit()),
    ];
    for (opening, value) in fields {
        body.extend_from_slice(opening.as_bytes());
        serde_json::to_writer(&mut body, value).expect(INFALLIBLE);
    }
    if let Some(ms) = rejection.retry_after_ms() {
        body.extend_from_slice(br#","retry_after_ms":"#);
        serde_json::to_writer(&mut body, &ms).expect(INFALLIBLE);
    }
    body.extend_from_slice(b"}}");
    body
}

fn problem(rejection: &Rejection) -> Value {
    let status = rejection.status();
    let (kind, title) = match (rejection.reason(), rejection.retry_after()) {
        (Reason::RateLimited, _) => (format!("{PROBLEM_TYPES}#quota-exceeded"), "Quota exceeded"),
        (_, Some(_)) => (
            format!("{PROBLEM_TYPES}#temporary-reduced-capacity"),
            "Temporarily reduced capacity",
        ),
        (_, None) => (
            "about:blank".to_owned(),
            status.canonical_reason().unwrap_or("Refused"),
        ),
    };
    let mut body = json!({
        "type": kind,
        "title": title,
        "status": status.as_u16(),
        "detail": rejection.message(),
        "violated-policies": [rejection.limit()],
        "code": rejection.reason().code(),
    });
    if let Some(ms) = rejection.retry_after_ms() {
        body["retry_after_ms"] = ms.into();
    }
    body
}

fn elastic(rejection: &Rejection, overloaded: &str) -> Value {
    let kind = match rejection.reason() {
        Reason::MemoryPressure => "circuit_breaking_exception",
        Reason::BodyTooLarge => "content_too_long_exception",
        Reason::TooManyOperations | Reason::CostExceedsBurst => "illegal_argument_exception",
        Reason::BodyTimeout => "timeout_exception",
        Reason::MalformedBody => "parse_exception",
        Reason::MissingKey | Reason::AddressDenied | Reason::Banned | Reason::Forbidden => {
            "security_exception"
        }
        Reason::Blocked => "cluster_block_exception",
        _ => overloaded,
    };
    let reason = rejection.message();
    json!({
        "error": {"root_cause": [{"type": kind, "reason": reason}], "type": kind, "reason": reason},
        "status": rejection.status().as_u16(),
    })
}

fn meilisearch(rejection: &Rejection) -> Value {
    let (code, kind) = match rejection.reason() {
        Reason::BodyTooLarge | Reason::TooManyOperations | Reason::CostExceedsBurst => {
            ("payload_too_large", "invalid_request")
        }
        Reason::MalformedBody => ("malformed_payload", "invalid_request"),
        Reason::BodyTimeout => ("bad_request", "invalid_request"),
        Reason::MissingKey => ("missing_authorization_header", "auth"),
        Reason::AddressDenied | Reason::Banned | Reason::Forbidden => ("invalid_api_key", "auth"),
        _ => ("too_many_search_requests", "system"),
    };
    json!({
        "message": rejection.message(),
        "code": code,
        "type": kind,
        "link": format!("https://docs.meilisearch.com/errors#{code}"),
    })
}
