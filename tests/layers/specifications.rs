//! Headers as RFC 9110, gRPC and the IETF's draft on quota headers define them.

use axum::Router;
use axum::response::AppendHeaders;
use tokio::time::sleep;
use tower_weir::key::{ApiKey, MissingKey};
use tower_weir::{Quota, QuotaHeaders, RateLimitLayer, Rejection};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_401_has_a_challenge() {
    let keyed = || {
        hourly(9)
            .per(ApiKey::new())
            .on_missing_key(MissingKey::Refuse)
    };
    let own = |_: &Rejection| {
        let response = http::Response::builder().status(401);
        response
            .header("www-authenticate", "ApiKey")
            .body("")
            .unwrap()
    };
    for (layer, challenge) in [
        (keyed(), Some("Bearer")),
        (keyed().mapper(own), Some("ApiKey")),
        (
            hourly(0).status(http::StatusCode::UNAUTHORIZED),
            Some("Bearer"),
        ),
        (hourly(0), None),
    ] {
        assert_eq!(
            get().send(&app(layer)).await.header("www-authenticate"),
            challenge
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_grpc_refusal_keeps_the_subtype() {
    for (sent, answered) in [
        ("application/grpc", "application/grpc"),
        ("application/grpc+json", "application/grpc+json"),
        (
            "Application/GRPC-Web+proto; charset=utf-8",
            "application/grpc-web+proto",
        ),
        ("application/grpc+<b>", "application/grpc"),
        ("application/grpcx", "application/json"),
    ] {
        let reply = get()
            .header("content-type", sent)
            .send(&app(hourly(0)))
            .await;
        assert_eq!(reply.header("content-type"), Some(answered));
    }
}

#[tokio::test(start_paused = true)]
async fn every_line_of_an_upstream_is_kept() {
    let lines = AppendHeaders([("ratelimit", r#""a";r=1"#), ("ratelimit", r#""b";r=2"#)]);
    let layer = hourly(1).name("c").quota_headers(QuotaHeaders::Ietf10);
    let reply = get()
        .send(&Router::new().fallback(lines).layer(layer))
        .await;
    assert_eq!(
        reply.header("ratelimit"),
        Some(r#""a";r=1, "b";r=2, "c";r=0;t=3600"#)
    );
}

#[tokio::test(start_paused = true)]
async fn t_is_the_time_until_there_is_more_quota() {
    let app = app(RateLimitLayer::new(Quota::per_minute(6)).quota_headers(QuotaHeaders::Ietf10));
    for expected in ["r=5;t=10", "r=4;t=7", "r=3;t=4", "r=2;t=1", "r=2;t=8"] {
        let reply = get().send(&app).await;
        assert_eq!(
            reply.header("ratelimit"),
            Some(&*format!(r#""rate";{expected}"#))
        );
        sleep(secs(3)).await;
    }
}
