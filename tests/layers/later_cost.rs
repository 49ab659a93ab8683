//! A cost that is known only afterwards.

use axum::{Extension, Router};
use http::HeaderMap;
use tokio::time::advance;
use tower_weir::key::ApiKey;
use tower_weir::{Allowance, Exempt, KeyedRateLimiter, Limits, Quota, RateLimitLayer};

use crate::support::{get, hourly, secs};

/// Charges `x-cost`, and answers with what is left.
fn charging() -> Router {
    Router::new().fallback(
        async |Extension(allowance): Extension<Allowance>, headers: HeaderMap| {
            let cost = headers
                .get("x-cost")
                .map(|it| it.to_str().unwrap().parse().unwrap());
            allowance.charge(cost.unwrap_or(0));
            allowance.remaining().to_string()
        },
    )
}

fn rows(per_second: u64) -> RateLimitLayer {
    RateLimitLayer::new(Quota::per_second(per_second)).give_allowance(true)
}

#[tokio::test(start_paused = true)]
async fn a_debt_keeps_its_key_out_until_it_has_refilled_and_no_longer() {
    let limit = rows(10).per(ApiKey::new());
    let (handle, app) = (limit.handle(), charging().layer(limit));
    assert_eq!(get().key("a").cost(108).send(&app).await.body, "0");
    assert_eq!(handle.balance(&["a"]).await.unwrap().debt, 99);
    assert_eq!(
        get().key("a").send(&app).await.header("retry-after"),
        Some("10")
    );

    // Long enough for the table to have swept any bucket that it took for full.
    for _ in 0..9 {
        advance(secs(1)).await;
        assert_eq!(get().key("b").send(&app).await.body, "9");
        assert_eq!(get().key("a").outcome(&app).await, "rate_limited");
    }
    advance(secs(1)).await;
    assert_eq!(get().key("a").outcome(&app).await, "ok");
    assert_eq!(handle.stats().admitted, 11);
}

#[tokio::test(start_paused = true)]
async fn one_allowance_covers_the_limits_that_give_it_and_no_others() {
    let (outer, inner, silent) = (rows(50), rows(30), hourly(2));
    let handles = [outer.handle(), inner.handle(), silent.handle()];
    let app = charging()
        .layer(Limits::new().with(inner).with(silent))
        .layer(outer);
    assert_eq!(get().cost(9).send(&app).await.body, "20");
    for (handle, remaining) in handles.iter().zip([40, 20, 1]) {
        assert_eq!(handle.balance(&[]).await.unwrap().remaining, remaining);
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_no_limit_counts_still_has_one() {
    let limit = rows(1)
        .watch(true)
        .exempt_if(|head| head.path() == "/health");
    let (handle, app) = (limit.handle(), charging().layer(limit));
    assert_eq!(get().send(&app).await.body, "0");
    for call in [get().path("/health"), get().extension(Exempt::new())] {
        assert_eq!(call.cost(5).send(&app).await.body, u64::MAX.to_string());
    }
    assert_eq!(get().cost(5).send(&app).await.body, "0");
    assert_eq!(handle.balance(&[]).await.unwrap().debt, 0);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_waited_is_charged_under_its_plan() {
    let limit = rows(1)
        .per(ApiKey::new())
        .quota_by(|_| Some(Quota::per_second(2)))
        .queue(9, secs(9));
    let (handle, app) = (limit.handle(), charging().layer(limit));
    get().key("a").cost(3).send(&app).await;
    assert_eq!(
        get().key("a").cost(4).send(&app).await.timed(),
        ("ok", 1_500)
    );
    let balance = handle.balance(&["a"]).await.unwrap();
    assert_eq!(
        (balance.quota, balance.debt, balance.full_in),
        (Quota::per_second(2), 4, secs(3))
    );
}

#[tokio::test(start_paused = true)]
async fn the_largest_debt_overflows_nothing_and_can_be_forgiven() {
    for quota in [
        Quota::per_second(1),
        Quota::per_second(1 << 40),
        Quota::per_calendar_month(5),
    ] {
        let tenants = KeyedRateLimiter::new(quota);
        (0..3).for_each(|_| tenants.charge("a", u64::MAX));
        advance(secs(3_600)).await;
        assert!(
            tenants.check("a", 1).unwrap_err().retry_after() > Some(secs(86_400)),
            "{quota}"
        );
        assert_eq!(
            (tenants.admitted(), tenants.check("b", 1).is_ok()),
            (0, true)
        );
        tenants.reset("a");
        assert_eq!(tenants.remaining("a"), quota.max_burst());
    }
}
