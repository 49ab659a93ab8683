//! Quotas of a calendar hour, day or month.

use std::time::{Duration, UNIX_EPOCH};

use tokio::time::advance;
use tower_weir::key::ApiKey;
use tower_weir::{Quota, QuotaHeaders, RateLimitLayer, RateLimiter, ThroughputLayer};

use crate::support::{app, chunked, get, ms, passed, secs};

const DAY: u64 = 86_400;

/// Drains the limiter, and moves the clock to the start of its next period.
async fn to_next_period(limiter: &RateLimiter) -> Duration {
    limiter.check(limiter.remaining()).unwrap();
    let wait = limiter.check(1).unwrap_err().retry_after().unwrap();
    advance(wait).await;
    wait
}

async fn to_noon() {
    to_next_period(&RateLimiter::new(Quota::per_calendar_day(1))).await;
    advance(secs(DAY / 2)).await;
}

#[tokio::test(start_paused = true)]
async fn a_day_admits_its_quota_once_where_a_bucket_admits_nearly_twice_that() {
    for (quota, expected) in [
        (Quota::per_calendar_day(1_000), 1_000),
        (Quota::per_day(1_000), 1_999),
    ] {
        to_next_period(&RateLimiter::new(Quota::per_calendar_day(1))).await;
        advance(secs(1)).await;
        let (limiter, mut admitted) = (RateLimiter::new(quota), 0);
        for _ in 0..DAY / 10 {
            admitted += std::iter::from_fn(|| limiter.check(1).ok()).count();
            advance(secs(10)).await;
        }
        assert_eq!(admitted, expected, "{quota}");
    }
}

#[test]
fn on_the_real_clock_the_day_ends_at_the_system_s_midnight() {
    let limiter = RateLimiter::new(Quota::per_calendar_day(1).utc_offset_minutes(330));
    let denied = std::iter::repeat_with(|| limiter.check(1))
        .find_map(Result::err)
        .unwrap();
    let reset = UNIX_EPOCH.elapsed().unwrap() + denied.retry_after().unwrap() + secs(330 * 60 + 1);
    assert!(reset.as_secs() % DAY < 60, "{reset:?}");
}

#[tokio::test(start_paused = true)]
async fn months_have_their_own_lengths() {
    let limiter = RateLimiter::new(Quota::per_calendar_month(7));
    to_next_period(&limiter).await;
    let mut days = Vec::new();
    for _ in 0..12 {
        assert_eq!(limiter.remaining(), 7);
        days.push(to_next_period(&limiter).await.as_secs() / DAY);
    }
    days.sort_unstable();
    assert_eq!(days[1..], [30, 30, 30, 30, 31, 31, 31, 31, 31, 31, 31]);
}

#[tokio::test(start_paused = true)]
async fn refusals_and_headers_give_the_time_until_the_reset() {
    to_noon().await;
    advance(ms(500)).await;
    let plan = || {
        RateLimitLayer::new(Quota::per_calendar_day(3))
            .per(ApiKey::new())
            .name("plan")
    };
    let ietf = app(plan().quota_headers(QuotaHeaders::Ietf10));
    let reply = get().send(&ietf).await;
    assert_eq!(reply.header("ratelimit"), Some(r#""plan";r=2;t=43200"#));
    assert_eq!(
        reply.header("ratelimit-policy"),
        Some(r#""plan";q=3;w=86400"#)
    );

    let app = app(plan().quota_headers(QuotaHeaders::XRateLimit));
    assert_eq!(
        get().send(&app).await.header("x-ratelimit-reset"),
        Some("43200")
    );
    assert_eq!(passed(&app, 5, |_| get()).await, 2);
    let reply = get().send(&app).await;
    assert_eq!(
        ["retry-after", "x-ratelimit-reset"].map(|it| reply.header(it)),
        [Some("43200"); 2]
    );
    assert_eq!(
        reply.message(),
        "limit \"plan\" allows 3 requests per calendar day"
    );
}

#[tokio::test(start_paused = true)]
async fn a_larger_plan_adds_its_difference_and_a_debt_is_carried_over() {
    to_noon().await;
    let limiter = RateLimiter::new(Quota::per_calendar_day(10));
    limiter.check(10).unwrap();
    limiter.set_quota(Quota::per_calendar_day(100));
    assert_eq!(limiter.remaining(), 90);

    limiter.charge(220);
    let wait = limiter.check(1).unwrap_err().retry_after().unwrap();
    assert_eq!((wait + secs(1)).as_secs() / 3_600, 36);
    advance(wait).await;
    assert_eq!(limiter.remaining(), 70);
}

#[tokio::test(start_paused = true)]
async fn a_refund_after_midnight_adds_nothing_to_the_new_day() {
    to_noon().await;
    advance(secs(DAY / 2 - 1)).await;
    let limit =
        RateLimitLayer::new(Quota::per_calendar_day(2)).charge_if(|status| status.is_success());
    let app = app(limit);
    let failing = get().work(5_000).header("x-status", 500).start(&app).await;
    advance(secs(2)).await;
    assert_eq!(passed(&app, 3, |_| get()).await, 2);
    failing.reply().await;
    assert_eq!(get().outcome(&app).await, "rate_limited");
}

#[tokio::test(start_paused = true)]
async fn a_stream_beyond_its_bytes_is_refused_and_not_held_for_hours() {
    to_noon().await;
    let app = app(ThroughputLayer::new(Quota::per_calendar_day(1_000)));
    assert_eq!(chunked(8, 100).send(&app).await.timed(), ("ok", 0));
    assert_eq!(
        chunked(8, 100).send(&app).await.timed(),
        ("rate_limited", 0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_visit_to_a_smaller_plan_forgives_nothing() {
    to_noon().await;
    let layer = RateLimitLayer::new(Quota::per_calendar_day(10)).per(ApiKey::new());
    let app =
        app(layer.quota_by(|head| head.header("x-small").map(|_| Quota::per_calendar_day(2))));
    let small = |_| get().key("a").header("x-small", 1);
    assert_eq!(passed(&app, 9, |_| get().key("a")).await, 9);
    assert_eq!(passed(&app, 9, small).await, 0);
    assert_eq!(passed(&app, 9, |_| get().key("a")).await, 1);
    advance(secs(DAY)).await;
    assert_eq!(passed(&app, 9, small).await, 2);
    assert_eq!(passed(&app, 9, |_| get().key("a")).await, 8);
}

#[tokio::test]
async fn plans_with_no_key_have_no_balance() {
    let layer = RateLimitLayer::new(Quota::per_calendar_day(10)).quota_by(|_| None);
    let error = layer.handle().reset(&[]).await.unwrap_err();
    assert!(error.to_string().contains("`quota_by` and no `per`"));
}
