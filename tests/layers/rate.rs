//! `RateLimitLayer`.

use tokio::time::sleep;
use tower_weir::key::{ApiKey, ClientIp};
use tower_weir::{BodyLimitLayer, ConcurrencyLimitLayer, Quota, RateLimitLayer, ThroughputLayer};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_new_bucket_holds_exactly_its_burst() {
    for burst in [0, 1, 2, 7] {
        let layer = || RateLimitLayer::new(Quota::new(1, secs(50)).burst(burst));
        for app in [app(layer()), app(layer().per(ApiKey::new()))] {
            assert_eq!(passed(&app, 8, |_| get()).await as u64, burst);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_rest_gives_no_extra_token() {
    for (rate, rest) in [(3, 1), (3, 10), (7, 10), (1, 86_400)] {
        let layer = || RateLimitLayer::new(Quota::per_second(rate));
        for app in [app(layer()), app(layer().per(ApiKey::new()))] {
            for _ in 0..3 {
                assert_eq!(passed(&app, 9, |_| get()).await as u64, rate);
                sleep(secs(rest)).await;
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn fractions_of_a_token_add_up() {
    for (rate, gap) in [(10, 30), (7, 90), (3, 10)] {
        let app = app(RateLimitLayer::new(Quota::per_second(rate).burst(5)));
        passed(&app, 5, |_| get()).await;
        let mut admitted = 0;
        for _ in 0..10_000 / gap {
            sleep(ms(gap)).await;
            admitted += passed(&app, 1, |_| get()).await as u64;
        }
        assert!(admitted.abs_diff(rate * 10) <= 1, "{admitted} at {rate}/s");
    }
}

#[tokio::test(start_paused = true)]
async fn a_cost_that_never_fits_is_413_and_free() {
    let app = app(hourly(10).cost(cost).queue(5, secs(86_400)));
    for cost in [11, 1 << 40, u64::MAX] {
        let reply = get().cost(cost).send(&app).await;
        assert_eq!(
            (reply.status, reply.timed()),
            (413, ("cost_exceeds_burst", 0))
        );
        assert_eq!(reply.header("retry-after"), None);
        assert!(reply.message().contains("split"));
    }
    assert_eq!(get().cost(10).send(&app).await.timed(), ("ok", 0));
}

#[tokio::test(start_paused = true)]
async fn retry_after_is_rounded_up_and_is_enough() {
    for (quota, rest, header, wait) in [
        (Quota::per_second(1), 100, "1", 900),
        (Quota::per_second(1), 0, "1", 1_000),
        (Quota::per_second(3), 0, "1", 334),
        (Quota::per_second(1_000_000), 0, "1", 1),
        (Quota::new(1, ms(1_001)), 0, "2", 1_001),
    ] {
        let app = app(RateLimitLayer::new(quota.burst(1)));
        get().send(&app).await;
        sleep(ms(rest)).await;
        let reply = get().send(&app).await;
        assert_eq!(reply.header("retry-after"), Some(header));
        assert_eq!(reply.json()["error"]["retry_after_ms"], wait);
        sleep(ms(wait - 1)).await;
        assert_eq!(get().outcome(&app).await, "rate_limited");
        sleep(ms(1)).await;
        assert_eq!(get().outcome(&app).await, "ok");
    }
}

#[tokio::test(start_paused = true)]
async fn one_limit_does_not_drain_another() {
    let each = || hourly(5).per(ClientIp::new());
    for app in [
        app((hourly(100), each())),
        app((each(), hourly(100))),
        app(each()).layer(hourly(100)),
    ] {
        assert_eq!(passed(&app, 200, |_| get().peer("192.0.2.1")).await, 5);
        let others = |i| get().peer(&format!("198.51.100.{i}"));
        assert_eq!(passed(&app, 200, others).await, 95);
    }
}

#[tokio::test(start_paused = true)]
async fn any_kind_of_inner_refusal_gives_tokens_and_bytes_back() {
    let outer = || (hourly(1), ThroughputLayer::new(Quota::per_hour(10)));
    let full = ConcurrencyLimitLayer::new(0).exempt_if(|head| head.path() == "/free");
    for (app, call, code) in [
        (
            app((outer(), BodyLimitLayer::new(9))),
            post(10),
            "body_too_large",
        ),
        (
            app((hourly(1), BodyLimitLayer::new(9))),
            chunked(5, 2),
            "body_too_large",
        ),
        (app((outer(), full)), post(10), "queue_full"),
        (app(outer()), post(11), "cost_exceeds_burst"),
    ] {
        assert_eq!(call.outcome(&app).await, code);
        assert_eq!(post(9).path("/free").outcome(&app).await, "ok", "{code}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_handlers_own_429_is_charged() {
    let app = app(hourly(2));
    assert_eq!(passed(&app, 5, |_| get().header("x-status", 429)).await, 2);
}

#[tokio::test(start_paused = true)]
async fn a_change_of_quota_grants_no_burst() {
    let same = Quota::per_hour(10);
    for to in [
        same,
        same.burst(500),
        Quota::per_hour(2),
        Quota::per_second(99),
    ] {
        for layer in [hourly(10), hourly(10).per(ApiKey::new())] {
            let (handle, app) = (layer.handle(), app(layer));
            assert_eq!(passed(&app, 10, |_| get()).await, 10);
            handle.set_quota(to);
            assert_eq!(passed(&app, 3, |_| get()).await, 0, "{to}");
            sleep(to.period()).await;
            assert_eq!(passed(&app, 100, |_| get()).await as u64, to.tokens());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn closing_and_reopening_a_limit_grants_no_burst() {
    let layer = hourly(10).per(ApiKey::new());
    let (handle, app) = (layer.handle(), app(layer));
    passed(&app, 6, |_| get()).await;
    handle.set_quota(Quota::per_hour(0));
    assert_eq!(get().outcome(&app).await, "rate_limited");
    handle.set_quota(Quota::per_hour(10));
    assert_eq!(passed(&app, 10, |_| get()).await, 4);
}

#[tokio::test(start_paused = true)]
async fn each_key_gets_its_plan_and_keeps_its_use_across_plans() {
    let gold = Quota::per_hour(5);
    let layer = hourly(2).per(ApiKey::new());
    let app = app(layer.quota_by(move |head| head.header("x-gold").map(|_| gold)));
    assert_eq!(passed(&app, 9, |_| get().key("a")).await, 2);
    assert_eq!(
        passed(&app, 9, |_| get().key("b").header("x-gold", 1)).await,
        5
    );
    assert_eq!(
        passed(&app, 9, |_| get().key("a").header("x-gold", 1)).await,
        3
    );
    assert_eq!(passed(&app, 9, |_| get().key("b")).await, 0);
}

#[tokio::test(start_paused = true)]
async fn waiters_go_in_order_within_both_bounds() {
    for (len, max_wait, last) in [(9, 250, "rate_limited"), (2, 9_000, "queue_full")] {
        let layer = RateLimitLayer::new(Quota::per_second(10).burst(1));
        let app = app(layer.queue(len, ms(max_wait)));
        let replies = race(&app, (0..4).map(|_| get())).await;
        assert_eq!(replies, [("ok", 0), ("ok", 100), ("ok", 200), (last, 0)]);
        assert_eq!(
            get().send(&app).await.timed(),
            ("ok", 100),
            "the refusal was free"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_cheap_request_does_not_overtake_a_costly_waiter() {
    let app = app(RateLimitLayer::new(Quota::per_second(10))
        .cost(cost)
        .queue(9, secs(9)));
    let replies = race(&app, [10, 10, 1].map(|cost| get().cost(cost))).await;
    assert_eq!(replies, [("ok", 0), ("ok", 1_000), ("ok", 1_100)]);
}

#[tokio::test(start_paused = true)]
async fn a_waiter_that_leaves_frees_its_place_and_its_token() {
    let app = app(RateLimitLayer::new(Quota::per_second(1)).queue(1, secs(9)));
    get().send(&app).await;
    get().start(&app).await.give_up().await;
    assert_eq!(get().send(&app).await.timed(), ("ok", 1_000));
}

#[tokio::test(start_paused = true)]
async fn one_keys_waiters_do_not_take_another_keys_place() {
    let layer = RateLimitLayer::new(Quota::per_second(1)).per(ApiKey::new());
    let app = app(layer.queue(3, secs(60)));
    let flood = (0..10).map(|_| get().key("flood"));
    let replies = race(&app, flood.chain([get().key("calm"), get().key("calm")])).await;
    assert_eq!(replies[10..], [("ok", 0), ("ok", 1_000)]);
}

#[tokio::test(start_paused = true)]
async fn charging_by_outcome_counts_only_failures_even_in_parallel() {
    let app = app(hourly(2).charge_if(|status| status == 401));
    assert_eq!(passed(&app, 20, |_| get()).await, 20);
    let guesses = (0..3).map(|_| get().header("x-status", 401).work(10));
    let replies = race(&app, guesses).await;
    assert_eq!(
        replies,
        [("failed", 10), ("failed", 10), ("rate_limited", 0)]
    );
    assert_eq!(get().outcome(&app).await, "rate_limited");
}

#[tokio::test(start_paused = true)]
async fn a_full_key_table_forgives_nobody() {
    let layer = hourly(2).per(ApiKey::new()).max_keys(20);
    let (handle, app) = (layer.handle(), app(layer));
    assert_eq!(passed(&app, 3, |_| get().key("a")).await, 2);
    // Nineteen have buckets of their own, and the rest share two tokens.
    assert_eq!(passed(&app, 100, |i| get().key(i)).await, 21);
    assert_eq!(get().key("a").outcome(&app).await, "rate_limited");
    assert_eq!(handle.stats().keys, 20);
}
