//! The gateway's own errors.

use http::header::RETRY_AFTER;
use http::{Response, StatusCode};
use http_body_util::{BodyExt, Full};
use serde_json::json;
use tower_weir::{Format, Reason, Rejection, ResponseMapper};

use super::Body;
use super::upstream::Obstacle;

#[derive(Clone, Copy)]
pub struct Fault {
    status: StatusCode,
    code: &'static str,
    message: &'static str,
    /// No upstream has had the request.
    is_unsent: bool,
}

impl Fault {
    pub const BROKEN_BODY: Self = Self::new(
        StatusCode::BAD_REQUEST,
        "bad_request",
        "the request's body broke off",
    );
    pub const TIMEOUT: Self = Self::new(
        StatusCode::GATEWAY_TIMEOUT,
        "gateway_timeout",
        "the upstream did not answer in time",
    );

    pub const FULL: Self = Self::new(
        StatusCode::SERVICE_UNAVAILABLE,
        "gateway_overloaded",
        "the gateway has no room for more requests on this connection",
    );

    pub fn bad_request(message: &'static str) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", message).unsent()
    }

    pub fn not_implemented(message: &'static str) -> Self {
        Self::new(StatusCode::NOT_IMPLEMENTED, "not_implemented", message).unsent()
    }

    pub const fn bad_gateway(message: &'static str) -> Self {
        Self::new(StatusCode::BAD_GATEWAY, "bad_gateway", message)
    }

    pub fn of(obstacle: Obstacle) -> Self {
        let fault = match obstacle {
            Obstacle::Unreachable => Self::bad_gateway("no upstream can be reached"),
            Obstacle::Certificate => {
                Self::bad_gateway("the upstream's TLS certificate does not verify")
            }
            Obstacle::NoDescriptors => Self::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "gateway_overloaded",
                "the gateway has no file descriptors left",
            ),
        };
        fault.unsent()
    }

    fn unsent(self) -> Self {
        Self {
            is_unsent: true,
            ..self
        }
    }

    const fn new(status: StatusCode, code: &'static str, message: &'static str) -> Self {
        Self {
            status,
            code,
            message,
            is_unsent: false,
        }
    }

    /// Every shape has `error.code` and `error.message`, beside what the engine's clients read.
    pub fn respond(self, format: Format) -> Response<Body> {
        let Self { code, message, .. } = self;
        let status = self.status.as_u16();
        let mut body = match format {
            Format::Elasticsearch | Format::OpenSearch => {
                let cause = json!({"type": code, "reason": message});
                json!({"error": {"root_cause": [cause], "type": code, "reason": message}, "status": status})
            }
            Format::Meilisearch => {
                let kind = if status == 400 {
                    "invalid_request"
                } else {
                    "system"
                };
                json!({"message": message, "code": code, "type": kind, "link": "https://docs.meilisearch.com/errors"})
            }
            Format::Qdrant => json!({"status": {"error": message}, "time": 0.0}),
            Format::Algolia => json!({"message": message, "status": status}),
            Format::Typesense => json!({"message": message}),
            Format::Problem => {
                json!({"title": self.status.canonical_reason(), "status": status, "detail": message, "code": code})
            }
            _ => json!({}),
        };
        (body["error"]["code"], body["error"]["message"]) = (code.into(), message.into());
        let mut response = self
            .head()
            .map(|_| Body::new(Full::from(body.to_string()).map_err(Into::into)));
        let headers = response.headers_mut();
        // Those of a refusal in this shape: its type, and what the engine's clients look for.
        headers.extend(format.respond(&self.rejection()).into_parts().0.headers);
        if self.status == StatusCode::SERVICE_UNAVAILABLE {
            headers.insert(RETRY_AFTER, 1.into());
        }
        response
    }

    /// As much of the response as a policy looks at.
    pub fn head(self) -> Response<Body> {
        let mut response = Response::default();
        *response.status_mut() = self.status;
        if self.is_unsent {
            // A layer gives back what it took for a request that is refused further in.
            response.extensions_mut().insert(self.rejection());
        }
        response
    }

    fn rejection(self) -> Rejection {
        Rejection::new(Reason::Unavailable, "upstream", self.message)
    }
}
