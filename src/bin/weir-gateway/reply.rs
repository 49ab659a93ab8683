//! The gateway's own answers, in the shape of a refusal.

use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use http_body_util::{BodyExt, Full};

use crate::Body;

pub fn bad_request(message: &str) -> Response<Body> {
    error(StatusCode::BAD_REQUEST, "bad_request", message)
}

pub fn not_implemented(message: &str) -> Response<Body> {
    error(StatusCode::NOT_IMPLEMENTED, "not_implemented", message)
}

pub fn bad_gateway(message: &str) -> Response<Body> {
    error(StatusCode::BAD_GATEWAY, "bad_gateway", message)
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
