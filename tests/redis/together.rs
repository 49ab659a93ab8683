//! Shared limits beside local ones, and beside each other.

use std::time::Duration;

use axum::body::Body;
use futures_util::future::join_all;
use http::{Request, Response};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::key::ApiKey;
use tower_weir::store::RedisStore;
use tower_weir::{ConcurrencyLimitLayer, Limits, Quota, RateLimitLayer};

use crate::instance::{ok, options, request, yearly};
use crate::server::{Server, wait_until};

fn connect(server: &Server) -> RedisStore {
    let store = options(server).build().unwrap();
    wait_until("the store is available", || store.stats().available);
    store
}

fn each(quota: Quota, store: &RedisStore) -> RateLimitLayer {
    let limit = RateLimitLayer::new(quota).per(ApiKey::new());
    limit.name("each").shared(store)
}

/// The limits decide in this call, so requests arrive in the order of the calls.
fn start(limits: &Limits, request: Request<Body>) -> impl Future<Output = Response<()>> + use<> {
    let response = tower::Service::call(&mut limits.layer(service_fn(ok)), request);
    async { response.await.unwrap().map(drop) }
}

async fn admitted(responses: impl IntoIterator<Item: Future<Output = Response<()>>>) -> usize {
    let responses = join_all(responses).await;
    responses.iter().filter(|it| it.status() == 200).count()
}

#[tokio::test]
async fn what_a_local_limit_refuses_never_reaches_redis() {
    let server = Server::start();
    let store = connect(&server);
    let plan = || Limits::new().with(each(yearly(9), &store));
    let flood = |limits: Limits| {
        admitted((0..500).map(move |key| start(&limits, request(&key.to_string(), 1))))
    };

    assert_eq!(flood(plan().with(RateLimitLayer::new(yearly(5)))).await, 5);
    let first = store.stats().round_trips;
    assert!(first <= 5 && server.keys().len() == 5, "{first}");

    let full = plan().with(ConcurrencyLimitLayer::new(1));
    let service = full.layer(service_fn(|_| {
        std::future::pending::<Result<Response<Body>, ()>>()
    }));
    let running = tokio::spawn(service.oneshot(request("a", 1)));
    while store.stats().round_trips == first || start(&full, request("b", 1)).await.status() == 200
    {
        tokio::task::yield_now().await;
    }
    tokio::time::sleep(Duration::from_millis(300)).await;
    let before = store.stats().round_trips;
    assert_eq!((flood(full).await, store.stats().round_trips), (0, before));
    running.abort();
}

#[cfg(feature = "policy")]
#[tokio::test]
async fn nor_does_it_in_a_policy_whatever_the_names() {
    use tower_weir::policy::{Policy, PolicyLayer};

    let server = Server::start();
    for name in ["address", "source"] {
        let policy = Policy::from_toml(&format!(
            "store = {{ redis = '{}', timeout = '20s' }}
            limits.{name} = {{ per = 'ip', rate = '5/day' }}
            limits.plan = {{ per = 'api_key', rate = '9/day', shared = true }}",
            server.url()
        ));
        let layer = PolicyLayer::new(policy.unwrap()).unwrap();
        for key in 0..200 {
            let response = layer
                .layer(service_fn(ok))
                .oneshot(request(&key.to_string(), 1));
            assert_eq!(response.await.unwrap().status() == 200, key < 5);
        }
        assert_eq!(layer.handle().store().unwrap().stats().round_trips, 5);
    }
}

/// Redis is paused, which stands for any distance: the whole flood is on its way at once.
#[tokio::test]
async fn a_flood_that_its_own_bucket_refuses_borrows_nothing_of_a_total() {
    for total_is_shared in [true, false] {
        let server = Server::start();
        let store = connect(&server);
        let mut total = RateLimitLayer::new(yearly(50)).name("all");
        if total_is_shared {
            total = total.shared(&store);
        }
        let limits = Limits::new().with(total).with(each(yearly(5), &store));
        server.pause();
        let flood: Vec<_> = (0..500)
            .map(|_| start(&limits, request("flood", 1)))
            .collect();
        let others: Vec<_> = (0..40)
            .map(|key| start(&limits, request(&key.to_string(), 1)))
            .collect();
        server.resume();
        assert_eq!(tokio::join!(admitted(flood), admitted(others)), (5, 40));
    }
}

#[tokio::test]
async fn retry_after_covers_a_shared_window_that_is_known_to_be_spent() {
    let server = Server::start();
    let store = connect(&server);
    let minute = || RateLimitLayer::new(Quota::per_minute(1));
    let cases = [
        minute(),
        minute().shared(&store),
        minute().per(ApiKey::new()).shared(&store),
    ];
    for (key, minute) in ["a", "b", "c"].into_iter().zip(cases) {
        let day = RateLimitLayer::new(Quota::per_day(1))
            .name(key)
            .shared(&store);
        let limits = Limits::new().with(minute).with(day);
        assert_eq!(start(&limits, request(key, 1)).await.status(), 200);
        let wait = crate::instance::retry_after(&start(&limits, request(key, 1)).await);
        assert!(wait > Duration::from_secs(86_000), "{key}: {wait:?}");
    }
}

#[cfg(feature = "policy")]
#[tokio::test]
async fn a_body_that_cannot_be_counted_costs_a_shared_request() {
    use tower_weir::policy::{Policy, PolicyLayer};

    let server = Server::start();
    let policy = format!(
        "engine = 'elasticsearch'
        store = {{ redis = '{}', timeout = '20s', on_failure = 'reject' }}
        limits.each = {{ rate = '2/day', shared = true }}
        limits.documents.max_operations = 9",
        server.url()
    );
    let layer = PolicyLayer::new(Policy::from_toml(&policy).unwrap()).unwrap();
    let service = layer.layer(service_fn(ok));
    let send = async || {
        let request = Request::post("/_bulk").body(Body::from("no JSON\n"));
        service
            .clone()
            .oneshot(request.unwrap())
            .await
            .unwrap()
            .status()
    };
    assert_eq!([send().await, send().await], [400, 400]);
    let refused = async {
        while send().await == 400 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(20), refused)
        .await
        .unwrap();
    assert_eq!(send().await, 429);
}
