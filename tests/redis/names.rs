//! The names under which Redis keeps limits that were given none, and handles taken early.

use tower::{Layer, ServiceExt, service_fn};
use tower_weir::key::{ApiKey, ClientIp};
use tower_weir::store::RedisStore;
use tower_weir::{ConcurrencyLimitLayer, Limits, Quota, RateLimitLayer, ThroughputLayer};

use crate::instance::{Logs, ok, options, request, upload};
use crate::server::{Server, wait_until};

const WARNING: &str = "give each its own with `name`";

fn connect(server: &Server) -> RedisStore {
    let store = options(server).build().unwrap();
    wait_until("the store is available", || store.stats().available);
    store
}

fn unnamed(quota: Quota, store: &RedisStore) -> RateLimitLayer {
    RateLimitLayer::new(quota).per(ApiKey::new()).shared(store)
}

/// The first of `layers` is outermost.
async fn admitted(layers: [Limits; 2], requests: u64) -> u64 {
    let service = layers[0].layer(layers[1].layer(service_fn(ok)));
    let mut admitted = 0;
    for _ in 0..requests {
        let response = service.clone().oneshot(request("a", 1)).await;
        admitted += u64::from(response.unwrap().status() == 200);
    }
    admitted
}

fn alone(limit: RateLimitLayer) -> [Limits; 2] {
    [Limits::new().with(limit), Limits::new()]
}

async fn remaining(limit: &RateLimitLayer) -> u64 {
    limit.handle().balance(&["a"]).await.unwrap().remaining
}

#[tokio::test]
async fn unnamed_limits_keep_a_bucket_each_however_they_are_put_together() {
    type Arrange = fn(RateLimitLayer, RateLimitLayer) -> [Limits; 2];
    let arrangements: [Arrange; 3] = [
        |hour, day| [Limits::new().with(hour).with(day), Limits::new()],
        |hour, day| [Limits::new().with(day).with(hour), Limits::new()],
        |hour, day| [Limits::new().with(day), Limits::new().with(hour)],
    ];
    for arrange in arrangements {
        let (server, logs) = (Server::start(), Logs::capture());
        let store = connect(&server);
        let [hour, day] =
            [Quota::per_hour(20), Quota::per_day(1_000)].map(|it| unnamed(it, &store));
        assert_eq!(admitted(arrange(hour, day.clone()), 30).await, 20);
        assert_eq!(remaining(&day).await, 980);
        assert_eq!(logs.count(WARNING), 1);

        // Another instance, which lists them its own way, finds the same buckets.
        let store = connect(&server);
        let [hour, day] =
            [Quota::per_hour(20), Quota::per_day(1_000)].map(|it| unnamed(it, &store));
        assert_eq!(admitted(arrangements[0](hour, day.clone()), 5).await, 0);
        assert_eq!(remaining(&day).await, 980);
    }
}

#[tokio::test]
async fn a_lone_limit_and_the_longest_of_several_keep_the_plain_name() {
    let (server, logs) = (Server::start(), Logs::capture());
    let daily = || unnamed(Quota::per_day(10), &connect(&server));
    assert_eq!(admitted(alone(daily()), 4).await, 4);
    assert_eq!(remaining(&daily().name("rate")).await, 6);
    assert_eq!(logs.count(WARNING), 0);

    let store = connect(&server);
    let both = [Quota::per_hour(100), Quota::per_day(10)];
    let both = both.map(|quota| Limits::new().with(unnamed(quota, &store)));
    assert_eq!(admitted(both, 10).await, 6);
    let hourly = unnamed(Quota::per_hour(100), &store);
    assert_eq!(remaining(&hourly.name("rate=100 per hour")).await, 94);
}

#[tokio::test]
async fn unnamed_limits_with_other_keys_keep_the_plain_name() {
    let server = Server::start();
    let store = connect(&server);
    let by_address = RateLimitLayer::new(Quota::per_day(100)).per(ClientIp::new());
    let limits = Limits::new().with(unnamed(Quota::per_hour(10), &store));
    let limits = limits.with(by_address.shared(&store));
    assert_eq!(admitted([limits, Limits::new()], 4).await, 4);
    assert_eq!(
        remaining(&unnamed(Quota::per_hour(10), &store).name("rate")).await,
        6
    );
}

#[tokio::test]
async fn twins_are_two_limits_in_one_stack_and_one_limit_apart() {
    let server = Server::start();
    let store = connect(&server);
    let twin = || unnamed(Quota::per_day(10), &store);
    let stack = [Limits::new().with(twin()).with(twin()), Limits::new()];
    assert_eq!(admitted(stack, 6).await, 6);

    let workers = [twin(), twin()];
    assert_eq!(admitted(alone(workers[0].clone()), 3).await, 3);
    assert_eq!(admitted(alone(workers[1].clone()), 3).await, 1);
}

#[tokio::test]
async fn a_limit_that_replaces_another_takes_its_bucket_over() {
    let server = Server::start();
    let store = connect(&server);
    assert_eq!(
        admitted(alone(unnamed(Quota::per_day(10), &store)), 4).await,
        4
    );
    assert_eq!(
        admitted(alone(unnamed(Quota::per_day(5), &store)), 4).await,
        1
    );
}

#[tokio::test]
async fn unnamed_throughput_and_slots_are_kept_apart_too() {
    let server = Server::start();
    let store = connect(&server);
    let bytes = [Quota::per_hour(100), Quota::per_day(1_000)];
    let [hour, day] = bytes.map(|quota| ThroughputLayer::new(quota).shared(&store));
    assert_eq!(
        (upload(&day, 900).await, upload(&hour, 100).await),
        (200, 200)
    );
    assert_eq!(
        (upload(&day, 100).await, upload(&hour, 100).await),
        (200, 429)
    );

    let slots = [1, 2].map(|slots| ConcurrencyLimitLayer::new(slots).shared(&store));
    let [one, two] = slots.map(|limit| limit.layer(service_fn(ok)));
    let mut unread = Vec::new();
    for (service, status) in [(&two, 200), (&two, 200), (&one, 200), (&one, 429)] {
        unread.push(service.clone().oneshot(request("a", 1)).await.unwrap());
        assert_eq!(unread.last().unwrap().status(), status);
    }
}

#[tokio::test]
async fn a_handle_that_was_taken_before_the_store_was_set_reads_the_store() {
    let server = Server::start();
    let limit = RateLimitLayer::new(Quota::per_day(10)).per(ApiKey::new());
    let handle = limit.handle();
    let limit = limit.shared(&connect(&server));
    assert_eq!(admitted(alone(limit.clone()), 4).await, 4);
    assert_eq!(handle.balance(&["a"]).await.unwrap().remaining, 6);
    handle.reset(&["a"]).await.unwrap();
    assert_eq!(admitted(alone(limit), 11).await, 10);
}

#[tokio::test]
async fn slots_stay_shared_when_an_early_handle_changes_their_number() {
    let server = Server::start();
    let instances = [(), ()].map(|()| {
        let limit = ConcurrencyLimitLayer::new(5).name("engine");
        let handle = limit.handle();
        let service = limit.shared(&connect(&server)).layer(service_fn(ok));
        handle.set_concurrency(1);
        service
    });
    let [first, second] = instances;
    let unread = first.oneshot(request("a", 1)).await.unwrap();
    let refused = second.oneshot(request("a", 1)).await.unwrap();
    assert_eq!([unread.status(), refused.status()], [200, 429]);
}
