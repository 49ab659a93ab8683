//! Bodies and headers of refusals, and quota headers.

use axum::Router;
use serde_json::json;
use tower_weir::key::{ApiKey, MissingKey};
use tower_weir::{
    BodyLimitLayer, EmergencyBlock, Format, IpFilterLayer, Quota, QuotaHeaders, RateLimitLayer,
    RateLimiter, Rejection, ThroughputLayer,
};

use crate::support::*;

const MESSAGE: &str = "limit \"plan\" allows 2 requests per minute";

fn per_minute(tokens: u64, name: &str) -> RateLimitLayer {
    RateLimitLayer::new(Quota::per_minute(tokens)).name(name)
}

async fn third(app: Router, call: Call) -> Reply {
    assert_eq!(passed(&app, 2, |_| get()).await, 2);
    call.send(&app).await
}

#[tokio::test(start_paused = true)]
async fn each_format_has_the_fields_that_its_clients_read() {
    let elastic = |kind| {
        let cause = json!({"type": kind, "reason": MESSAGE});
        json!({"error": {"type": kind, "reason": MESSAGE, "root_cause": [cause]}, "status": 429})
    };
    let own = json!({"code": "rate_limited", "message": MESSAGE, "limit": "plan", "retry_after_ms": 30_000});
    let problem = json!({
        "type": "https://iana.org/assignments/http-problem-types#quota-exceeded",
        "title": "Quota exceeded", "status": 429, "detail": MESSAGE,
        "violated-policies": ["plan"], "code": "rate_limited", "retry_after_ms": 30_000,
    });
    let meilisearch = json!({
        "message": MESSAGE, "code": "too_many_search_requests", "type": "system",
        "link": "https://docs.meilisearch.com/errors#too_many_search_requests",
    });
    for (format, body) in [
        (Format::default(), json!({ "error": own })),
        (Format::Problem, problem),
        (
            Format::Elasticsearch,
            elastic("es_rejected_execution_exception"),
        ),
        (Format::OpenSearch, elastic("rejected_execution_exception")),
        (Format::Meilisearch, meilisearch),
        (
            Format::Qdrant,
            json!({"status": {"error": MESSAGE}, "time": 0.0}),
        ),
        (Format::Algolia, json!({"message": MESSAGE, "status": 429})),
    ] {
        let reply = third(app(per_minute(2, "plan").mapper(format)), get()).await;
        let content_type = match format {
            Format::Problem => "application/problem+json",
            _ => "application/json",
        };
        assert_eq!((reply.status, reply.json()), (429, body));
        assert_eq!(reply.header("content-type"), Some(content_type));
        assert_eq!(reply.header("retry-after"), Some("30"));
    }
}

#[tokio::test(start_paused = true)]
async fn formats_follow_their_engines_for_requests_that_never_fit() {
    for (format, status, field, value) in [
        (Format::Qdrant, 429, "time", json!(0.0)),
        (Format::Meilisearch, 413, "code", json!("payload_too_large")),
        (Format::Problem, 413, "type", json!("about:blank")),
    ] {
        let reply = get().send(&app(hourly(1).cost(|_| 2).mapper(format))).await;
        assert_eq!((reply.status, &reply.json()[field]), (status, &value));
        assert_eq!(reply.header("retry-after"), None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_closure_maps_refusals_and_keeps_retry_after() {
    let mapper = |rejection: &Rejection| http::Response::new(rejection.limit().to_owned());
    let reply = third(app(per_minute(2, "plan").mapper(mapper)), get()).await;
    assert_eq!(
        (&reply.body[..], reply.outcome()),
        (&b"plan"[..], "rate_limited")
    );
    assert_eq!(reply.header("retry-after"), Some("30"));
}

#[tokio::test(start_paused = true)]
async fn any_name_is_safe_in_bodies_and_headers() {
    let name = "a\"b\\c\r\né";
    let reply = get()
        .send(&app(per_minute(0, name).quota_headers(QuotaHeaders::Ietf10)))
        .await;
    assert_eq!(reply.json()["error"]["limit"], name);
    assert_eq!(reply.header("ratelimit"), Some(r#""a\"b\\c____";r=0;t=60"#));
}

#[tokio::test(start_paused = true)]
async fn a_handler_can_return_a_limiters_refusal() {
    let shard = RateLimiter::new(Quota::per_minute(2));
    let write = move || std::future::ready(shard.check(1).map_err(Rejection::from));
    let reply = third(Router::new().fallback(write), get()).await;
    assert_eq!(
        (reply.status, reply.header("retry-after")),
        (429, Some("30"))
    );
}

#[tokio::test(start_paused = true)]
async fn grpc_requests_get_grpc_refusals() {
    let block = EmergencyBlock::new();
    block.set_enabled(true);
    let keyed = hourly(1)
        .per(ApiKey::new())
        .on_missing_key(MissingKey::Refuse);
    for (app, status, pushback, retry_after) in [
        (
            app(per_minute(0, "plan").mapper(Format::Algolia)),
            "8",
            "60000",
            Some("60"),
        ),
        (app(BodyLimitLayer::new(1)), "8", "-1", None),
        (
            app(IpFilterLayer::new().allow("::1".parse().unwrap())),
            "7",
            "-1",
            None,
        ),
        (app(keyed), "16", "-1", None),
        (app(hourly(1).blocked_by(&block)), "14", "10000", Some("10")),
    ] {
        for content_type in ["application/grpc", "application/grpc+proto"] {
            let reply = chunked(2, 1)
                .header("content-type", content_type)
                .send(&app)
                .await;
            assert_eq!((reply.status, reply.body.len()), (200, 0));
            assert_eq!(reply.header("content-type"), Some("application/grpc"));
            assert_eq!(reply.header("grpc-status"), Some(status));
            assert_eq!(reply.header("grpc-retry-pushback-ms"), Some(pushback));
            assert_eq!(reply.header("retry-after"), retry_after);
        }
    }
    let call = get().header("content-type", "application/grpc");
    let reply = call.send(&app(hourly(0).message("9% é\n"))).await;
    assert_eq!(reply.header("grpc-message"), Some("9%25%20%C3%A9%0A"));
}

#[tokio::test(start_paused = true)]
async fn quota_headers_are_opt_in() {
    let app = app(hourly(1));
    for reply in [get().send(&app).await, get().send(&app).await] {
        assert!(
            reply
                .headers
                .keys()
                .all(|name| !name.as_str().contains("ratelimit"))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn ietf_headers_have_an_item_for_each_limit() {
    let rate = per_minute(60, "burst").quota_headers(QuotaHeaders::Ietf10);
    let bytes = ThroughputLayer::new(Quota::new(50, ms(500))).quota_headers(QuotaHeaders::Ietf10);
    let reply = post(20).send(&app((rate, bytes.name("bytes")))).await;
    let policy = r#""bytes";q=100;qu="content-bytes";w=1, "burst";q=60;w=60"#;
    assert_eq!(reply.header("ratelimit-policy"), Some(policy));
    assert_eq!(
        reply.header("ratelimit"),
        Some(r#""bytes";r=30;t=1, "burst";r=59;t=1"#)
    );
}

fn x_ratelimit(reply: &Reply) -> [&str; 3] {
    ["limit", "remaining", "reset"]
        .map(|name| reply.header(&format!("x-ratelimit-{name}")).unwrap())
}

#[tokio::test(start_paused = true)]
async fn x_ratelimit_headers_describe_the_limit_with_the_least_left() {
    let limit = |tokens| per_minute(tokens, "any").quota_headers(QuotaHeaders::XRateLimit);
    for app in [app((limit(100), limit(3))), app((limit(3), limit(100)))] {
        assert_eq!(x_ratelimit(&get().send(&app).await), ["3", "2", "20"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_refusal_describes_the_limit_that_refused() {
    for kind in [QuotaHeaders::Ietf10, QuotaHeaders::XRateLimit] {
        let wide = || per_minute(100, "wide").quota_headers(kind);
        let narrow = |kind| per_minute(1, "narrow").quota_headers(kind);
        for app in [
            app((wide(), narrow(kind))),
            app((wide(), narrow(QuotaHeaders::None))),
            app((narrow(kind), wide())),
        ] {
            get().send(&app).await;
            let reply = get().send(&app).await;
            assert_eq!(reply.json()["error"]["limit"], "narrow");
            assert_eq!(reply.header("retry-after"), Some("60"));
            match kind {
                QuotaHeaders::Ietf10 => {
                    assert_eq!(reply.header("ratelimit"), Some(r#""narrow";r=0;t=60"#))
                }
                _ => assert_eq!(x_ratelimit(&reply), ["1", "0", "60"]),
            }
        }
    }
}
