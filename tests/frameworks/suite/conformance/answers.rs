//! The headers and bodies of refusals.

use http::{Response, StatusCode, Version};
use serde_json::json;
use tower_weir::{BodyLimitLayer, Format, Rejection};

use crate::harness::{Framework, Target, allowance, bounded, get, post};

on_every_target!(
    the_default_is_json_with_the_time_to_retry,
    status_and_message_can_be_set,
    a_mapper_makes_the_whole_response,
);

async fn the_default_is_json_with_the_time_to_retry(on: Target) {
    let server = on.serve(&[&allowance(1).name("plan")]);
    server.expect([(get("/"), "200")]).await;
    let reply = server.send(get("/")).await;
    let error = &reply.json()["error"];
    assert_eq!(reply.header("content-type"), Some("application/json"));
    assert_eq!((reply.status, &error["limit"]), (429, &json!("plan")));
    let seconds = error["retry_after_ms"].as_u64().unwrap().div_ceil(1_000);
    assert_eq!(reply.header("retry-after"), Some(&*seconds.to_string()));
}

async fn status_and_message_can_be_set(on: Target) {
    let limit = allowance(0)
        .status(StatusCode::PAYMENT_REQUIRED)
        .message("übermorgen");
    let reply = on.serve(&[&limit]).send(get("/")).await;
    assert_eq!(reply.verdict(), "402 rate_limited");
    assert_eq!(reply.json()["error"]["message"], "übermorgen");
}

async fn a_mapper_makes_the_whole_response(on: Target) {
    let cap = BodyLimitLayer::new(4).mapper(|rejection: &Rejection| {
        let response = Response::builder()
            .status(418)
            .header("link", "<a>")
            .header("link", "<b>");
        response.body(rejection.reason().code()).unwrap()
    });
    let server = on.serve(&[&cap]);
    for call in [
        post("/echo", 5),
        post("/echo", 5).chunked(),
        post("/middleware-error", 5).chunked(),
    ] {
        let reply = server.send(call).await;
        assert_eq!(
            (reply.status, &reply.body[..]),
            (418, &b"body_too_large"[..])
        );
        assert_eq!(
            Vec::from_iter(reply.headers.get_all("link")),
            ["<a>", "<b>"]
        );
    }
}

#[tokio::test]
async fn every_format_is_the_same_on_both_frameworks_byte_for_byte() {
    use Format::*;
    for format in [
        Json,
        Problem,
        Elasticsearch,
        OpenSearch,
        Meilisearch,
        Qdrant,
        Algolia,
    ] {
        let refusal_on = async |framework| {
            let version = Version::HTTP_11;
            let server = Target { framework, version }.serve(&[&allowance(0).mapper(format)]);
            let mut reply = bounded(server.send(get("/"))).await;
            reply.headers.remove("date");
            (reply.status, reply.headers, reply.body)
        };
        let on_axum = refusal_on(Framework::Axum).await;
        assert_eq!(on_axum.0, 429);
        assert_eq!(on_axum, refusal_on(Framework::Actix).await, "{format:?}");
    }
}
