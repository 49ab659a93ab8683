//! Keys that change plans, and what they have used.

use std::net::IpAddr;

use tokio::sync::mpsc::unbounded_channel;
use tokio::time::advance;
use tower_weir::key::{ApiKey, ClientIp, Extension};
use tower_weir::{
    Adaptive, ConcurrencyLimitLayer, Handle, Limits, Quota, RateLimitLayer, RequestHead,
};

use crate::support::{Call, app, cost, get, hourly, logged, passed, race, secs};

const HOUR: u64 = 3_600;

fn plan_of(head: &RequestHead<'_>) -> Option<u64> {
    head.header("x-plan").map(|plan| plan.parse().unwrap())
}

fn on(plan: u64) -> Call {
    get().key("a").header("x-plan", plan)
}

fn by_plan(quota: fn(u64) -> Quota) -> RateLimitLayer {
    let limit = RateLimitLayer::new(quota(100)).per(ApiKey::new());
    limit
        .cost(cost)
        .quota_by(move |head| plan_of(head).map(quota))
}

async fn used(handle: &Handle<RateLimitLayer>) -> (u64, u64) {
    let usage = handle.usage(&["a"]).await.unwrap();
    (usage.current, usage.previous)
}

#[tokio::test(start_paused = true)]
async fn an_upgrade_gives_the_difference_at_once_and_a_downgrade_nothing() {
    for quota in [Quota::per_day, Quota::per_calendar_month] {
        let app = app(by_plan(quota));
        assert_eq!(passed(&app, 101, |_| on(100)).await, 100);
        assert_eq!(passed(&app, 5, |_| on(10)).await, 0);
        assert_eq!(passed(&app, 1_000, |_| on(1_000)).await, 900);
        for plan in [10, 1_000, 100, 10, 1_000] {
            assert_eq!(passed(&app, 5, |_| on(plan)).await, 0, "{plan}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_stay_on_a_small_quick_plan_does_not_refill_a_large_slow_one() {
    let quota = |tokens| match tokens {
        10 => Quota::per_second(10),
        _ => Quota::per_day(tokens),
    };
    let app = app(by_plan(quota));
    assert_eq!(on(86_400).cost(86_400).outcome(&app).await, "ok");
    assert_eq!(on(10).outcome(&app).await, "rate_limited");
    advance(secs(100)).await;
    // Others come and go, which sweeps the table.
    assert_eq!(passed(&app, 2_000, |n| get().key(n)).await, 2_000);
    assert_eq!(passed(&app, 200, |_| on(86_400)).await, 110);
}

#[tokio::test(start_paused = true)]
async fn usage_is_whole_whatever_the_plan_and_lasts_through_the_next_period() {
    let limit = by_plan(Quota::per_calendar_hour);
    let (handle, app) = (limit.handle(), app(limit));
    assert_eq!(on(100).cost(40).outcome(&app).await, "ok");
    assert_eq!(on(10).outcome(&app).await, "rate_limited");
    let first = handle.balance(&["a"]).await.unwrap().usage.unwrap();
    assert_eq!((first.current, first.previous), (40, 0));

    advance(secs(HOUR)).await;
    assert_eq!(passed(&app, 2_000, |n| get().key(n)).await, 2_000);
    assert_eq!(used(&handle).await, (0, 40));
    assert_eq!(passed(&app, 11, |_| on(10)).await, 10);
    assert_eq!(used(&handle).await, (10, 40));
    assert_eq!(
        handle.usage(&["a"]).await.unwrap().since,
        first.since + secs(HOUR)
    );

    handle.reset(&["a"]).await.unwrap();
    assert_eq!(passed(&app, 3, |_| on(10)).await, 3);
    assert_eq!(used(&handle).await, (3, 40));
    advance(secs(2 * HOUR)).await;
    assert_eq!(used(&handle).await, (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_quota_that_is_lowered_and_raised_again_forgets_nothing() {
    let limit = by_plan(Quota::per_calendar_month);
    let (handle, app) = (limit.handle(), app(limit));
    assert_eq!(passed(&app, 40, |_| get().key("a")).await, 40);
    handle.set_quota(Quota::per_calendar_month(10));
    assert_eq!(used(&handle).await, (40, 0));
    handle.set_quota(Quota::per_calendar_month(100));
    assert_eq!(handle.balance(&["a"]).await.unwrap().remaining, 60);
    assert_eq!(passed(&app, 100, |_| get().key("a")).await, 60);
}

#[tokio::test(start_paused = true)]
async fn what_is_refused_or_given_back_is_not_use() {
    let limit = by_plan(Quota::per_calendar_month).charge_if(|status| status.is_success());
    let (handle, app) = (limit.handle(), app((limit, hourly(5))));
    let call = |n| on(100).header("x-status", [200, 500][n % 2]);
    assert_eq!(passed(&app, 20, call).await, 5);
    assert_eq!(used(&handle).await, (3, 0));
}

#[tokio::test(start_paused = true)]
async fn thousands_of_keys_are_read_in_one_call_and_a_bucket_has_no_usage() {
    let limit = by_plan(Quota::per_calendar_month);
    let (handle, app) = (limit.handle(), app(limit));
    passed(&app, 3_000, |n| get().key(n).cost(n as u64 % 7)).await;
    let keys = Vec::from_iter((0..3_000).map(|n| [n.to_string()]));
    let usages = handle.usages(&keys).await.unwrap();
    assert!(
        usages
            .iter()
            .map(|it| it.current)
            .eq((0..3_000).map(|n| n % 7))
    );

    let error = hourly(1).handle().usage(&[]).await.unwrap_err();
    assert!(error.to_string().contains("calendar"));
}

#[tokio::test(start_paused = true)]
async fn each_share_is_reported_once_a_period() {
    let (sender, mut alerts) = unbounded_channel();
    let limit = [80, 100]
        .into_iter()
        .fold(by_plan(Quota::per_calendar_hour), |limit, percent| {
            let sender = sender.clone();
            limit.on_usage(percent, move |alert| sender.send(alert).unwrap())
        });
    let app = app(limit.name("plan"));
    for _ in 0..2 {
        for (requests, percent, current) in [(8, 80, 8), (9, 100, 10)] {
            passed(&app, requests, |_| on(10)).await;
            let alert = alerts.recv().await.unwrap();
            assert_eq!((alert.percent, alert.usage.current), (percent, current));
            assert_eq!((&*alert.limit, alert.quota.tokens()), ("plan", 10));
            assert_eq!(alert.key, ["a"]);
            assert!(!format!("{alert:?}").contains("key"));
        }
        advance(secs(HOUR)).await;
    }
    drop((app, sender));
    assert_eq!(alerts.recv().await, None);
}

#[tokio::test(start_paused = true)]
async fn an_alert_names_each_part_of_the_key_and_its_panic_fails_no_request() {
    #[derive(Clone, Hash)]
    struct Account(String, u64);

    let (sender, mut alerts) = unbounded_channel();
    let limit = RateLimitLayer::new(Quota::per_calendar_day(1))
        .per((Extension::<Account>::new(), ApiKey::new(), ClientIp::new()))
        .on_usage(50, move |alert| {
            sender.send(alert.key).unwrap();
            panic!("the mail server is down");
        });
    let (address, long): (IpAddr, _) = ([192, 0, 2, 7].into(), "k".repeat(5_000));
    let call = get().extension(Account("shop".into(), 42)).key(&long);
    assert_eq!(
        call.peer(&address.to_string()).outcome(&app(limit)).await,
        "ok"
    );
    assert_eq!(
        alerts.recv().await.unwrap(),
        ["shop", "42", &long[..256], "192.0.2.7"]
    );

    drop(app(hourly(1).on_usage(80, drop)));
    assert_eq!(logged("`on_usage` does nothing").len(), 1);
}

fn slots_by_plan(limit: ConcurrencyLimitLayer) -> ConcurrencyLimitLayer {
    limit.slots_by(|head| plan_of(head).map(|slots| slots as usize))
}

#[tokio::test(start_paused = true)]
async fn each_key_has_the_slots_of_its_plan_and_a_change_frees_none() {
    let app = app(slots_by_plan(
        ConcurrencyLimitLayer::new(1).per(ApiKey::new()),
    ));
    let other = || get().key("b");
    let calls = [
        on(3),
        on(3),
        on(3),
        on(3),
        on(2),
        on(4),
        on(4),
        other(),
        other(),
    ];
    let outcomes = race(&app, calls.map(|call| call.work(100))).await;
    let admitted = Vec::from_iter(outcomes.iter().map(|it| u8::from(it.0 == "ok")));
    assert_eq!(admitted, [1, 1, 1, 0, 0, 1, 0, 1, 0]);
    assert_eq!(on(0).outcome(&app).await, "queue_full");
}

#[tokio::test(start_paused = true)]
async fn an_upgrade_serves_those_who_wait_and_a_plan_bounds_a_cost() {
    let limit = ConcurrencyLimitLayer::new(1).per(ApiKey::new()).cost(cost);
    let app = app(Limits::new().with(slots_by_plan(limit.queue(2, secs(9)))));
    let outcomes = race(&app, [on(1), on(1), on(3)].map(|call| call.work(100))).await;
    assert_eq!(outcomes, [("ok", 100); 3]);
    assert_eq!(on(3).cost(3).outcome(&app).await, "ok");
    assert_eq!(on(3).cost(4).outcome(&app).await, "cost_exceeds_burst");
}

#[tokio::test(start_paused = true)]
async fn with_no_key_a_plan_is_one_allowance_and_it_caps_an_adaptive_limit() {
    let adaptive = ConcurrencyLimitLayer::adaptive(Adaptive::new().floor(8)).per(ApiKey::new());
    for limit in [ConcurrencyLimitLayer::new(9), adaptive] {
        let app = app(slots_by_plan(limit));
        let outcomes = race(&app, (0..5).map(|_| on(2).work(100))).await;
        assert_eq!(outcomes.iter().filter(|it| it.0 == "ok").count(), 2);
    }
}
