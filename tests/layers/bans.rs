//! Keys that stay refused.

use axum::Router;
use tokio::time::advance;
use tower_weir::key::ApiKey;
use tower_weir::{Quota, RateLimitLayer};

use crate::support::{Call, app, cost, get, hourly, logged, ms, passed, race, secs};

fn each_second() -> RateLimitLayer {
    RateLimitLayer::new(Quota::per_second(1)).per(ApiKey::new())
}

fn lockout(guesses: u64) -> RateLimitLayer {
    let limit = hourly(guesses).per(ApiKey::new()).ban_for(secs(900));
    limit.charge_if(|status| status == 401)
}

fn guess() -> Call {
    get().key("a").header("x-status", 401)
}

/// The seconds that key `a` is told to wait, once it has used what it has.
async fn go_over(app: &Router) -> u64 {
    passed(app, 1, |_| get().key("a")).await;
    let reply = get().key("a").send(app).await;
    reply.header("retry-after").unwrap().parse().unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_key_that_goes_over_stays_refused_however_often_it_asks() {
    let limit = each_second().ban_for(secs(600));
    let app = app(limit.status(http::StatusCode::FORBIDDEN));
    assert_eq!(go_over(&app).await, 600);
    for left in (1..600).rev().step_by(100) {
        advance(secs(if left == 599 { 1 } else { 100 })).await;
        let reply = get().key("a").send(&app).await;
        assert_eq!((reply.status, reply.outcome()), (403, "rate_limited"));
        assert_eq!(reply.header("retry-after"), Some(&*left.to_string()));
        assert!(reply.message().contains("banned"));
        assert_eq!(get().key("b").outcome(&app).await, "ok");
    }
    advance(secs(99)).await;
    assert_eq!(get().key("a").outcome(&app).await, "ok");
    assert_eq!(go_over(&app).await, 600);
}

#[tokio::test(start_paused = true)]
async fn bans_double_up_to_the_cap_and_are_forgotten_after_as_long() {
    let app = app(each_second().ban_for(secs(10)).ban_max(secs(50)));
    for expected in [10, 20, 40, 50, 50] {
        assert_eq!(go_over(&app).await, expected);
        advance(secs(expected + 49)).await;
    }
    advance(secs(1)).await;
    assert_eq!(go_over(&app).await, 10);
}

#[tokio::test(start_paused = true)]
async fn a_reset_ends_a_ban_and_its_history() {
    let limit = each_second().ban_for(secs(10)).ban_max(secs(50));
    let (handle, app) = (limit.handle(), app(limit));
    let banned_for = async || handle.balance(&["a"]).await.unwrap().banned_for;
    go_over(&app).await;
    assert_eq!(banned_for().await, Some(secs(10)));
    handle.reset(&["a"]).await.unwrap();
    assert_eq!(banned_for().await, None);
    assert_eq!(get().key("a").outcome(&app).await, "ok");
    assert_eq!(go_over(&app).await, 10);
}

#[tokio::test(start_paused = true)]
async fn whoever_waits_as_told_is_not_banned_again() {
    let app = app(hourly(1).per(ApiKey::new()).ban_for(secs(60)));
    assert_eq!(go_over(&app).await, 3_600);
    advance(secs(3_600)).await;
    assert_eq!(get().key("a").outcome(&app).await, "ok");
}

#[tokio::test(start_paused = true)]
async fn a_lockout_counts_only_failures_and_then_refuses_the_right_password_too() {
    let app = app(lockout(5));
    assert_eq!(passed(&app, 50, |_| get().key("a")).await, 50);
    assert_eq!(passed(&app, 6, |_| guess()).await, 5);
    advance(secs(899)).await;
    assert_eq!(get().key("a").outcome(&app).await, "rate_limited");
    advance(secs(1)).await;
    assert_eq!(get().key("a").outcome(&app).await, "ok");
}

#[tokio::test(start_paused = true)]
async fn good_logins_at_once_are_told_a_short_wait_and_ban_no_one() {
    let app = app(lockout(10));
    let mut started = Vec::new();
    for _ in 0..30 {
        started.push(get().key("a").work(100).start(&app).await);
    }
    let mut waits = Vec::new();
    for login in started {
        waits.extend(
            login
                .reply()
                .await
                .rejection
                .and_then(|it| it.retry_after()),
        );
    }
    assert_eq!(waits, [secs(1); 20]);
    assert_eq!(get().key("a").outcome(&app).await, "ok");
}

#[tokio::test(start_paused = true)]
async fn guesses_at_once_do_not_outrun_the_lockout() {
    let app = app(lockout(10));
    let outcomes = race(&app, (0..30).map(|_| guess().work(100))).await;
    assert_eq!(outcomes.iter().filter(|it| it.0 == "failed").count(), 10);
    assert_eq!(guess().send(&app).await.header("retry-after"), Some("900"));
}

#[tokio::test(start_paused = true)]
async fn waiting_is_no_offence_but_a_full_queue_is() {
    let app = app(each_second().queue(1, secs(5)).ban_for(secs(60)));
    let calls = |count| (0..count).map(|_| get().key("a"));
    assert_eq!(race(&app, calls(2)).await, [("ok", 0), ("ok", 1_000)]);
    advance(secs(1)).await;
    assert_eq!(race(&app, calls(3)).await[2].0, "queue_full");
    advance(secs(30)).await;
    assert_eq!(get().key("a").send(&app).await.timed(), ("rate_limited", 0));
}

#[tokio::test(start_paused = true)]
async fn a_request_that_can_never_fit_and_a_key_with_no_bucket_are_not_banned() {
    let app = app(each_second().cost(cost).max_keys(1).ban_for(secs(60)));
    assert_eq!(
        get().key("a").cost(2).outcome(&app).await,
        "cost_exceeds_burst"
    );
    assert_eq!(passed(&app, 3, |n| get().key(["a", "b", "c"][n])).await, 2);
    advance(ms(1_000)).await;
    assert_eq!(get().key("c").outcome(&app).await, "ok");
}

#[tokio::test(start_paused = true)]
async fn a_watching_limit_counts_its_bans_and_refuses_nothing() {
    let limit = each_second().ban_for(secs(60)).watch(true);
    let (handle, app) = (limit.handle(), app(limit));
    assert_eq!(passed(&app, 2, |_| get().key("a")).await, 2);
    advance(secs(30)).await;
    assert_eq!(get().key("a").outcome(&app).await, "ok");
    assert_eq!(handle.stats().would_reject, 2);
}

#[tokio::test(start_paused = true)]
async fn a_cap_with_no_ban_is_named() {
    let app = app(each_second().ban_max(secs(60)));
    assert_eq!(go_over(&app).await, 1);
    assert_eq!(logged("set `ban_for`").len(), 1);
}
