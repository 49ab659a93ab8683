//! Calendar quotas, debts and one key's balance, through Redis.

use std::convert::Infallible;
use std::time::{Duration, UNIX_EPOCH};

use axum::body::Body;
use http::{Request, Response};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::store::RedisStore;
use tower_weir::{Allowance, OnFailure, Quota, RateLimiter};

use crate::instance::{Instance, YEAR, options, request, retry_after, yearly};
use crate::server::{Server, wait_until};

const DAY_MICROS: u64 = 86_400_000_000;

/// A calendar day in which it is about noon now, so that no test crosses its midnight.
pub fn daily(tokens: u64) -> Quota {
    let minutes = UNIX_EPOCH.elapsed().unwrap().as_secs() / 3_600 % 24 * 60;
    static OFFSET: std::sync::OnceLock<i16> = std::sync::OnceLock::new();
    Quota::per_calendar_day(tokens).utc_offset_minutes(*OFFSET.get_or_init(|| 720 - minutes as i16))
}

/// Makes the one stored calendar quota look as if it had been written this many days ago.
pub fn age(server: &Server, days: u64) {
    let key = server.ask::<Vec<String>>("KEYS *:calendar").remove(0);
    let value: String = server.ask(&format!("GET {key}"));
    let (stamp, rest) = value.split_once(' ').unwrap();
    server.set(
        &key,
        &format!(
            "{} {rest}",
            stamp.parse::<u64>().unwrap() - days * DAY_MICROS
        ),
    );
}

/// The allowance of an admitted request.
pub async fn admit(instance: &Instance, key: &str) -> Allowance {
    let keep = service_fn(async |request: Request<Body>| {
        let mut response = Response::new(Body::empty());
        *response.extensions_mut() = request.into_parts().0.extensions;
        Ok::<_, Infallible>(response)
    });
    let service = instance.limit.clone().give_allowance(true).layer(keep);
    let response = service.oneshot(request(key, 1)).await.unwrap();
    response
        .extensions()
        .get::<Allowance>()
        .expect("it is admitted")
        .clone()
}

async fn left(instance: &Instance, key: &str) -> (u64, u64) {
    let balance = instance.limit.handle().balance(&[key]).await.unwrap();
    (balance.remaining, balance.debt)
}

async fn until_left(instance: &Instance, key: &str, expected: (u64, u64)) {
    for _ in 0..1_000 {
        if left(instance, key).await == expected {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    assert_eq!(left(instance, key).await, expected);
}

#[tokio::test]
async fn a_calendar_quota_holds_for_the_fleet_until_its_period_ends() {
    let server = Server::start();
    let [a, b] = [(); 2].map(|()| Instance::on(&server, daily(20_000)));
    assert_eq!(a.status("k", 19_900).await, 200);
    assert_eq!(
        a.admitted_at_once("k", 70).await + b.admitted("k", 70).await,
        100
    );
    age(&server, 1);
    let later = Instance::on(&server, daily(20_000));
    assert_eq!(
        [later.status("k", 20_000).await, later.status("k", 1).await],
        [200, 429]
    );
}

#[tokio::test]
async fn redis_and_a_local_limit_agree_on_when_each_period_ends() {
    let server = Server::start();
    let months = Quota::per_calendar_month(1);
    for quota in [
        daily(1),
        Quota::per_calendar_hour(1).utc_offset_minutes(-210),
        months,
        months.utc_offset_minutes(765),
    ] {
        server.tell("FLUSHALL");
        let (instance, local) = (Instance::on(&server, quota), RateLimiter::new(quota));
        let wait = || {
            std::iter::repeat_with(|| local.check(1))
                .find_map(Result::err)
                .unwrap()
                .retry_after()
                .unwrap()
        };
        if wait() < Duration::from_secs(10) {
            tokio::time::sleep(wait()).await;
        }
        assert_eq!(instance.status("k", 1).await, 200);
        let expiry = Duration::from_millis(server.ask(&format!("PTTL {}", server.keys()[0])));
        let told = retry_after(&instance.send("k", 1).await);
        assert!(told.abs_diff(wait()) < Duration::from_secs(5), "{quota}");
        // The value lasts through the next period, of which a month may have 28 days.
        let next = (expiry - told).as_secs_f64() / quota.period().as_secs_f64();
        assert!((0.9..1.01).contains(&next), "{quota}: {expiry:?}");
    }
}

#[tokio::test]
async fn instances_that_disagree_on_a_calendar_quota_neither_lose_nor_make_tokens() {
    let server = Server::start();
    let [small, large] = [10, 100].map(|tokens| Instance::on(&server, daily(tokens)));
    assert_eq!(small.admitted("k", 12).await, 10);
    for _ in 0..4 {
        assert_eq!(large.admitted("k", 20).await, 20);
        assert_eq!(left(&small, "k").await, (0, 0));
    }
    assert_eq!(left(&large, "k").await, (10, 0));
    assert_eq!(left(&small, "k").await, (0, 0));
    age(&server, 1);
    assert_eq!(left(&small, "k").await, (10, 0));
}

#[tokio::test]
async fn a_debt_reaches_the_other_instances_and_a_reset_forgives_it() {
    for quota in [yearly(10), daily(10)] {
        let server = Server::start();
        let [a, b] = [(); 2].map(|()| Instance::on(&server, quota));
        let allowance = admit(&a, "k").await;
        allowance.charge(4);
        assert_eq!(allowance.remaining(), 5);
        allowance.charge(20);
        assert_eq!((allowance.remaining(), a.status("k", 1).await), (0, 429));
        assert_eq!(left(&b, "k").await, (0, 15));
        assert!(retry_after(&b.send("k", 1).await) > Duration::from_secs(86_400));

        assert_eq!(b.admitted("other", 11).await, 10);
        b.limit.handle().reset(&["k"]).await.unwrap();
        assert_eq!(b.admitted("k", 9).await, 9);
        a.until_admitted("k", 1).await;
        assert_eq!(left(&a, "other").await, (0, 0));
    }
}

#[tokio::test]
async fn a_calendar_debt_is_paid_from_the_following_days() {
    let server = Server::start();
    let instance = Instance::on(&server, daily(10));
    admit(&instance, "k").await.charge(24);
    until_left(&instance, "k", (0, 15)).await;
    age(&server, 2);
    assert_eq!(left(&instance, "k").await, (5, 0));
}

#[tokio::test]
async fn a_hot_key_cannot_spend_its_lease_while_in_debt_and_no_charge_is_lost() {
    let server = Server::start();
    let instance = Instance::on(&server, yearly(1_000_000));
    for _ in 0..500 {
        admit(&instance, "k").await.charge(9);
    }
    until_left(&instance, "k", (995_000, 0)).await;

    assert_eq!(instance.admitted("k", 50).await, 50);
    admit(&instance, "k").await.charge(u64::MAX);
    assert_eq!(instance.admitted("k", 50).await, 0);
}

#[tokio::test]
async fn a_balance_is_under_the_key_s_own_plan() {
    let server = Server::start();
    for plan in [Quota::new(50, 50 * YEAR).burst(40), daily(40)] {
        let instance =
            Instance::on(&server, yearly(2)).with(|limit| limit.quota_by(move |_| Some(plan)));
        assert_eq!(instance.admitted("k", 5).await, 5);
        let handle = instance.limit.handle();
        let balance = handle.balance(&["k"]).await.unwrap();
        assert_eq!((balance.quota, balance.remaining), (plan, 35));
        assert_eq!(left(&instance, "unknown").await, (2, 0));
        handle.reset(&["k"]).await.unwrap();
        assert!(server.keys().is_empty());
    }
}

#[tokio::test]
async fn with_redis_away_a_debt_is_local_and_a_balance_is_an_error() {
    let mut server = Server::start();
    let instance = Instance::new(options(&server).on_failure(OnFailure::Local), yearly(10));
    let allowance = admit(&instance, "k").await;
    server.kill();
    wait_until("the loss is seen", || !instance.store.stats().available);
    allowance.charge(8);
    assert_eq!(instance.admitted("k", 9).await, 2);
    let handle = instance.limit.handle();
    assert!(
        handle
            .balance(&["k"])
            .await
            .unwrap_err()
            .is_store_unavailable()
    );
    assert!(
        handle
            .reset(&["k"])
            .await
            .unwrap_err()
            .is_store_unavailable()
    );
    assert_eq!(instance.status("k", 1).await, 429);
}

#[tokio::test]
async fn calls_that_are_not_http_share_their_buckets_too() {
    let server = Server::start();
    let mut admitted = 0;
    for _ in 0..3 {
        let store = RedisStore::builder(server.url())
            .timeout(YEAR)
            .build()
            .unwrap();
        let limit = tower_weir::RateLimitLayer::new(yearly(2))
            .shared(&store)
            .for_any();
        let service = limit
            .per(|tenant: &u32| *tenant)
            .layer(service_fn(async |_| Ok::<_, Infallible>(())));
        for tenant in [1, 2] {
            admitted += u32::from(service.clone().oneshot(tenant).await.is_ok());
        }
    }
    assert_eq!(admitted, 4);
}
