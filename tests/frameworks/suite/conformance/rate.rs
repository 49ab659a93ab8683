use std::time::Instant;

use futures_util::future::join_all;
use tower_weir::key::{ApiKey, ClientIp, Header, KeyExtractor, MissingKey, PathSegment};
use tower_weir::{Quota, QuotaHeaders, RateLimitLayer, RequestHead};

use crate::harness::{LONG, SHORT, Target, allowance, get, until};

on_every_target!(
    all_routes_and_connections_share_one_bucket,
    each_key_has_its_own_bucket,
    a_missing_key_can_be_refused,
    a_cost_is_charged_whole_or_not_at_all,
    waiters_pass_as_tokens_come,
    a_full_queue_refuses,
    only_chosen_outcomes_are_charged,
    quota_headers_count_down,
    watching_refuses_nothing_until_the_handle_says_so,
);

const LIMITED: &str = "429 rate_limited";

async fn all_routes_and_connections_share_one_bucket(on: Target) {
    let server = on.serve(&[&allowance(2)]);
    let calls = ["/", "/echo"].repeat(6).into_iter();
    let replies = join_all(calls.map(|path| server.send(get(path)))).await;
    let count = |verdict| {
        replies
            .iter()
            .filter(|reply| reply.verdict() == verdict)
            .count()
    };
    assert_eq!((count("200"), count(LIMITED)), (2, 10));
}

async fn each_key_has_its_own_bucket(on: Target) {
    fn per(key: impl KeyExtractor) -> RateLimitLayer {
        allowance(1).per(key)
    }
    let with = |name, value| get("/").header(name, value);
    let query = |head: &RequestHead| Some(format!("{:?} {}", head.host()?, head.query()?));
    // The limit, two calls with the same key, and one with another.
    let table = [
        (
            per(ClientIp::new()),
            get("/").by(2),
            get("/echo").by(2),
            get("/").by(3),
        ),
        (
            per(ApiKey::new()),
            with("x-api-key", "a"),
            with("authorization", "Bearer a"),
            with("x-api-key", "b"),
        ),
        (
            per(Header::new("X-Tenant")),
            with("x-tenant", "a"),
            with("x-tenant", "a").header("x-tenant", "b"),
            with("x-tenant", "b"),
        ),
        (
            per(PathSegment::new(1)),
            get("/i/a"),
            get("/j/%61"),
            get("/i/b"),
        ),
        (per(query), get("/?a"), get("/echo?a"), get("/?b")),
    ];
    for (limit, first, same, other) in table {
        let server = on.serve(&[&limit]);
        server
            .expect([(first, "200"), (same, LIMITED), (other, "200")])
            .await;
    }
}

async fn a_missing_key_can_be_refused(on: Target) {
    let limit = allowance(1).per(ApiKey::new());
    let server = on.serve(&[&limit.on_missing_key(MissingKey::Refuse)]);
    let keyed = get("/").header("x-api-key", "a");
    server
        .expect([(get("/"), "401 missing_key"), (keyed, "200")])
        .await;
}

async fn a_cost_is_charged_whole_or_not_at_all(on: Target) {
    let limit = allowance(10).cost(|head| head.header("x-cost").unwrap().parse().unwrap());
    let rows = [
        (11, "413 cost_exceeds_burst"),
        (7, "200"),
        (4, LIMITED),
        (3, "200"),
    ];
    let rows = rows.map(|(cost, verdict)| (get("/").header("x-cost", cost), verdict));
    on.serve(&[&limit]).expect(rows).await;
}

async fn waiters_pass_as_tokens_come(on: Target) {
    let server = on.serve(&[&RateLimitLayer::new(Quota::new(1, SHORT)).queue(8, LONG)]);
    let start = Instant::now();
    let call = get("/echo").method("POST").body("kept");
    for reply in join_all([(); 5].map(|()| server.send(call.clone()))).await {
        assert_eq!((reply.status, &reply.body[..]), (200, &b"kept"[..]));
    }
    assert!(start.elapsed() >= 3 * SHORT, "they did not wait");
}

async fn a_full_queue_refuses(on: Target) {
    let limit = RateLimitLayer::new(Quota::per_hour(2).burst(1)).queue(1, LONG);
    let server = on.serve(&[&limit]);
    server.expect([(get("/"), "200")]).await;
    let waiter = server.spawn(get("/"));
    until(|| limit.handle().stats().queued == 1).await;
    assert_eq!(server.send(get("/")).await.status, 429);
    assert!(!waiter.is_finished());
}

async fn only_chosen_outcomes_are_charged(on: Target) {
    let server = on.serve(&[&allowance(2).charge_if(|status| status == 401)]);
    let rows = [
        ("/status/200", "200"),
        ("/status/401", "401"),
        ("/status/500", "500"),
        ("/status/200", "200"),
        ("/status/401", "401"),
        ("/status/200", LIMITED),
    ];
    server
        .expect(rows.map(|(path, verdict)| (get(path), verdict)))
        .await;
}

async fn quota_headers_count_down(on: Target) {
    let daily = RateLimitLayer::new(Quota::per_day(2)).name("daily");
    let server = on.serve(&[
        &allowance(9).quota_headers(QuotaHeaders::XRateLimit),
        &daily.quota_headers(QuotaHeaders::Ietf10),
    ]);
    // The refusal describes the limit that refused, in the outer layer's headers too.
    for (status, inner_left, outer_left) in [(200, 1, "8"), (200, 0, "7"), (429, 0, "0")] {
        let reply = server.send(get("/")).await;
        assert_eq!(reply.status, status);
        assert_eq!(reply.header("x-ratelimit-remaining"), Some(outer_left));
        assert_eq!(
            reply.header("ratelimit-policy"),
            Some(r#""daily";q=2;w=86400"#)
        );
        let state = reply.header("ratelimit").unwrap();
        assert!(
            state.starts_with(&format!(r#""daily";r={inner_left};t="#)),
            "{state}"
        );
    }
}

async fn watching_refuses_nothing_until_the_handle_says_so(on: Target) {
    let limit = allowance(1).watch(true);
    let server = on.serve(&[&limit]);
    server.expect([(get("/"), "200"), (get("/"), "200")]).await;
    assert_eq!(limit.handle().stats().would_reject, 1);
    limit.handle().set_watch(false);
    server.expect([(get("/"), LIMITED)]).await;
}
