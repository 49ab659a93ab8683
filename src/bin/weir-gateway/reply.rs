//! The gateway's own answers, in the shape of a refusal.

use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderValue, Response, StatusCode};
use http_body_util::{BodyExt, Full};

use super::Body;
use super::upstream::Obstacle;

pub fn bad_request(message: &str) -> Response<Body> {
    error(StatusCode::BAD_REQUEST, "bad_request", message)
}

pub fn broken_body() -> Response<Body> {
    bad_request("the request's body broke off")
}

pub fn not_implemented(message: &str) -> Response<Body> {
    error(StatusCode::NOT_IMPLEMENTED, "not_implemented", message)
}

pub fn bad_gateway(message: &str) -> Response<Body> {
    error(StatusCode::BAD_GATEWAY, "bad_gateway", message)
}

pub fn unsent(obstacle: Obstacle) -> Response<Body> {
    match obstacle {
        Obstacle::Unreachable => bad_gateway("no upstream can be reached"),
        Obstacle::Certificate => bad_gateway("the upstream's TLS certificate does not verify"),
        Obstacle::NoDescriptors => {
            let message = "the gateway has no file descriptors left";
            let mut response = error(
                StatusCode::SERVICE_UNAVAILABLE,
                "gateway_overloaded",
                message,
            );
            response.headers_mut().insert(RETRY_AFTER, 1.into());
            response
        }
    }
}

pub fn gateway_timeout() -> Response<Body> {
    let message = "the upstream did not answer in time";
    error(StatusCode::GATEWAY_TIMEOUT, "gateway_timeout", message)
}

fn error(status: StatusCode, code: &str, message: &str) -> Response<Body> {
    let text = serde_json::json!({"error": {"code": code, "message": message}}).to_string();
    let mut response = Response::new(Body::new(Full::from(text).map_err(Into::into)));
    *response.status_mut() = status;
    let json = HeaderValue::from_static("application/json");
    response.headers_mut().insert(CONTENT_TYPE, json);
    response
}
