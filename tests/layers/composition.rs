//! Our layers with each other, and with those of tower, tower-http and axum.

use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use axum::middleware::{Next, from_fn};
use axum::{Router, routing};
use http::StatusCode;
use tower::buffer::Buffer;
use tower::limit::ConcurrencyLimit;
use tower::{Layer, Service, ServiceBuilder, ServiceExt};
use tower_http::{cors::CorsLayer, timeout::TimeoutLayer, trace::TraceLayer};
use tower_weir::key::{ApiKey, ClientIp, Extension};
use tower_weir::{
    BacklogLayer, BodyLimitLayer, ConcurrencyLimitLayer, IpFilterLayer, MemoryLayer, MemoryReading,
    Quota, RateLimitLayer, ThroughputLayer,
};

use crate::support::{self, MIB, app, backend, chunked, get, hourly, ms, passed, secs};

#[tokio::test(start_paused = true)]
async fn the_introductory_snippet_works() {
    use routing::post;
    let (search, add) = (backend, backend);

    let search = Router::new()
        .route("/indexes/{index}/search", post(search))
        .route_layer(
            ServiceBuilder::new()
                .layer(TraceLayer::new_for_http())
                .layer(RateLimitLayer::new(Quota::per_second(20).burst(200)).per(ClientIp::new()))
                .layer(
                    RateLimitLayer::new(Quota::per_minute(6_000))
                        .per(ApiKey::new())
                        .name("plan"),
                )
                .layer(BodyLimitLayer::new(1 << 20))
                .layer(
                    ConcurrencyLimitLayer::new(8)
                        .queue(1_000, Duration::from_secs(5))
                        .fair_by(ApiKey::new()),
                ),
        );
    let writes = Router::new()
        .route("/indexes/{index}/documents", post(add))
        .route_layer(MemoryLayer::new().limit_bytes(256 << 20).factor(2.0));

    let app = search.merge(writes);
    let query = |bytes| {
        support::post(bytes)
            .path("/indexes/a/search")
            .peer("192.0.2.1")
    };
    assert_eq!(query(MIB + 1).outcome(&app).await, "body_too_large");
    assert_eq!(passed(&app, 210, |_| query(10)).await, 200);
    assert_eq!(
        support::post(MIB)
            .path("/indexes/a/documents")
            .outcome(&app)
            .await,
        "ok"
    );
}

#[tokio::test(start_paused = true)]
async fn layers_work_in_any_order() {
    let rate = || hourly(2);
    let slots = || ConcurrencyLimitLayer::new(1).queue(1, secs(1));
    let body = || BodyLimitLayer::new(10);
    let bytes = || ThroughputLayer::new(Quota::per_second(1_000));
    let memory = || MemoryLayer::new().probe(|| Ok(MemoryReading::new(0, 1 << 30)));
    let timeout = || TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, secs(9));
    let (filter, backlog) = (IpFilterLayer::new, BacklogLayer::new);
    let (trace, cors) = (TraceLayer::new_for_http, CorsLayer::permissive);
    for app in [
        app((
            trace(),
            cors(),
            timeout(),
            filter(),
            rate(),
            slots(),
            body(),
            bytes(),
            memory(),
            backlog(),
        )),
        app((
            backlog(),
            memory(),
            bytes(),
            body(),
            slots(),
            rate(),
            filter(),
            trace(),
            timeout(),
            cors(),
        )),
        app((
            body(),
            cors(),
            slots(),
            trace(),
            memory(),
            timeout(),
            rate(),
        )),
    ] {
        let calls = [chunked(2, 5).work(10), chunked(2, 5).work(10)];
        assert_eq!(support::post(11).outcome(&app).await, "body_too_large");
        assert_eq!(support::race(&app, calls).await, [("ok", 10), ("ok", 20)]);
        assert_eq!(get().outcome(&app).await, "rate_limited");
    }
}

#[tokio::test(start_paused = true)]
async fn a_timeout_outside_frees_slots_and_places() {
    let layer = ConcurrencyLimitLayer::new(1).queue(1, secs(60));
    let timeout = TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, ms(50));
    let (handle, app) = (layer.handle(), app((timeout, layer)));
    let replies = support::race(&app, [get().work(999), get().work(999)]).await;
    assert_eq!(replies, [("failed", 50); 2]);
    assert_eq!((handle.stats().in_flight, handle.stats().queued), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn from_fn_works_on_either_side_and_can_supply_the_key() {
    #[derive(Clone, Hash)]
    struct User(bool);
    let auth = from_fn(async |mut request: Request, next: Next| {
        let user = User(request.headers().contains_key("x-admin"));
        request.extensions_mut().insert(user);
        next.run(request).await
    });
    let plain = from_fn(async |request: Request, next: Next| next.run(request).await);
    let stack = ServiceBuilder::new()
        .layer(auth)
        .layer(hourly(2).per(Extension::<User>::new()))
        .layer(plain.clone())
        .layer(BodyLimitLayer::new(4))
        .map_request(|request: Request<_>| request.map(Body::new))
        .layer(plain);
    let app = app(stack);
    assert_eq!(chunked(5, 1).outcome(&app).await, "body_too_large");
    assert_eq!(passed(&app, 9, |i| get().key(i)).await, 2);
    assert_eq!(get().header("x-admin", 1).outcome(&app).await, "ok");
}

/// Both of tower's services panic if they are called on a clone that did not report ready.
#[tokio::test(start_paused = true)]
async fn the_inner_service_that_reported_ready_is_the_one_called() {
    macro_rules! one_passes_and_two_queue {
        ($layer:expr, $inner:expr) => {
            let service = $layer.layer($inner);
            let call = async || {
                service
                    .clone()
                    .oneshot(get().work(10).0)
                    .await
                    .unwrap()
                    .status()
            };
            let all =
                tokio::time::timeout(secs(60), async { tokio::join!(call(), call(), call()) });
            assert_eq!(<[_; 3]>::from(all.await.unwrap()), [200; 3]);
        };
    }
    let slots = || ConcurrencyLimitLayer::new(1).queue(2, secs(9));
    let rate = || RateLimitLayer::new(Quota::per_second(1)).queue(2, secs(9));
    for room in [1, 2] {
        one_passes_and_two_queue!(slots(), Buffer::<Request, _>::new(app(()), room));
        one_passes_and_two_queue!(slots(), ConcurrencyLimit::new(app(()), room));
        one_passes_and_two_queue!(rate(), Buffer::<Request, _>::new(app(()), room));
        one_passes_and_two_queue!(rate(), ConcurrencyLimit::new(app(()), room));
    }
}

#[tokio::test(start_paused = true)]
async fn waiting_and_refused_requests_keep_no_inner_reservation() {
    for queue in [0, 1] {
        let layer = hourly(1).per(ApiKey::new()).queue(queue, secs(9_999));
        let mut service = layer.layer(ConcurrencyLimit::new(app(()), 1));
        service.clone().oneshot(get().key("a").0).await.unwrap();
        let ready = ServiceExt::<Request>::ready(&mut service).await.unwrap();
        let _unanswered = ready.call(get().key("a").0);
        let other = tokio::time::timeout(ms(1), service.clone().oneshot(get().key("b").0));
        assert_eq!(other.await.unwrap().unwrap().status(), 200);
    }
}

#[tokio::test(start_paused = true)]
async fn towers_load_shed_and_timeout_keep_their_errors() {
    let service = ServiceBuilder::new()
        .load_shed()
        .layer(hourly(1))
        .timeout(ms(5))
        .service(app(()));
    let slow = service.clone().oneshot(get().work(10).0).await;
    assert!(slow.unwrap_err().is::<tower::timeout::error::Elapsed>());
    assert_eq!(service.oneshot(get().0).await.unwrap().status(), 429);
}
