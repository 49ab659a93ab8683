//! `ConcurrencyLimitLayer` with a fixed number of slots.

use std::sync::{Arc, Mutex};

use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use http_body_util::BodyExt;
use tower::{Layer, Service, ServiceExt, service_fn};
use tower_weir::ConcurrencyLimitLayer;
use tower_weir::key::ApiKey;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn the_queue_is_in_order_and_bounded_in_length_and_time() {
    let layer = ConcurrencyLimitLayer::new(1).queue(3, ms(250));
    let (handle, app) = (layer.handle(), app(layer));
    let replies = race(&app, (0..5).map(|_| get().work(100))).await;
    assert_eq!(replies[..3], [("ok", 100), ("ok", 200), ("ok", 300)]);
    assert_eq!(replies[3..], [("queue_timeout", 250), ("queue_full", 0)]);
    let stats = handle.stats();
    assert_eq!((stats.admitted, stats.rejected, stats.delayed), (3, 2, 3));
    assert_eq!(
        (stats.in_flight, stats.queued, stats.wait_time),
        (0, 0, ms(550))
    );
}

#[tokio::test(start_paused = true)]
async fn each_key_has_its_own_slots_and_leaves_no_state() {
    let layer = ConcurrencyLimitLayer::new(1)
        .per(ApiKey::new())
        .queue(1, secs(1));
    let (handle, app) = (layer.handle(), app(layer));
    let replies = race(
        &app,
        ["a", "a", "a", "b", "b"].map(|key| get().key(key).work(10)),
    )
    .await;
    assert_eq!(
        replies,
        [
            ("ok", 10),
            ("ok", 20),
            ("queue_full", 0),
            ("ok", 10),
            ("ok", 20)
        ]
    );
    assert_eq!(handle.stats().keys, 0);
}

#[tokio::test(start_paused = true)]
async fn heavy_requests_take_several_slots_and_are_not_starved() {
    let app = app(ConcurrencyLimitLayer::new(4).cost(cost).queue(9, secs(1)));
    let replies = race(&app, [3, 4, 1, 5].map(|cost| get().cost(cost).work(10))).await;
    assert_eq!(
        replies,
        [
            ("ok", 10),
            ("ok", 20),
            ("ok", 30),
            ("cost_exceeds_burst", 0)
        ]
    );
}

#[tokio::test(start_paused = true)]
async fn idle_clones_hold_no_slots() {
    let mut clones = vec![ConcurrencyLimitLayer::new(2).layer(app(())); 5];
    for clone in &mut clones {
        ServiceExt::<Request>::ready(clone).await.unwrap();
    }
    assert_eq!(clones[4].call(get().0).await.unwrap().status(), 200);
}

#[tokio::test(start_paused = true)]
async fn a_slot_lasts_until_the_body_ends_fails_or_is_dropped() {
    for ending in ["ends", "fails", "is dropped"] {
        let (mut sender, call) = piped();
        let echo = axum::Router::new().fallback(async |body: Body| body);
        let app = echo.layer(ConcurrencyLimitLayer::new(1));
        let mut body = call.head(&app).await.into_body();
        sender.send_data("hit".into()).await.unwrap();
        body.frame().await.unwrap().unwrap();
        assert_eq!(get().outcome(&app).await, "queue_full");
        match ending {
            "ends" => {
                drop(sender);
                assert!(body.frame().await.is_none());
            }
            "fails" => {
                sender.abort("broken".into());
                assert!(body.frame().await.unwrap().is_err());
            }
            _ => drop(body),
        }
        assert_eq!(get().outcome(&app).await, "ok", "the body {ending}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_slot_can_be_released_at_the_head() {
    let app = app(ConcurrencyLimitLayer::new(1).release_at_head(true));
    let _unread = get().head(&app).await;
    let replies = race(&app, [get().work(10), get()]).await;
    assert_eq!(replies, [("ok", 10), ("queue_full", 0)]);
}

#[tokio::test(start_paused = true)]
async fn a_dead_waiter_frees_its_place() {
    let layer = || ConcurrencyLimitLayer::new(1).queue(1, secs(9));
    for layer in [
        layer(),
        layer().per(ApiKey::new()),
        layer().fair_by(ApiKey::new()),
    ] {
        let app = app(layer);
        let _running = get().work(100).start(&app).await;
        for _ in 0..3 {
            get().start(&app).await.give_up().await;
        }
        assert_eq!(get().send(&app).await.timed(), ("ok", 100));
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiter_that_leaves_as_it_gets_the_slot_passes_it_on() {
    let mut service = ConcurrencyLimitLayer::new(1)
        .queue(2, secs(9))
        .layer(app(()));
    let [running, leaving, last] = [(); 3].map(|()| service.call(get().0));
    drop(running);
    drop(leaving);
    assert_eq!(last.await.unwrap().status(), 200);
}

#[tokio::test(start_paused = true)]
async fn no_ending_leaks_a_slot() {
    let layer = ConcurrencyLimitLayer::new(1).per(ApiKey::new());
    let inner = service_fn(async |request: Request| match request.uri().path() {
        "/error" => Err("the inner error"),
        // Unwinds like `panic!`, and prints nothing.
        "/panic" => std::panic::resume_unwind(Box::new(())),
        _ => Ok(Response::new(Body::empty())),
    });
    let mut service = layer.layer(inner);
    let refusing = app((layer.clone(), hourly(0)));
    for _ in 0..10 {
        let failed = service.call(get().path("/error").0).await;
        assert_eq!(failed.unwrap_err(), "the inner error");
        let panicked = tokio::spawn(service.call(get().path("/panic").0)).await;
        assert!(panicked.unwrap_err().is_panic());
        drop(service.call(get().0));
        assert_eq!(get().outcome(&refusing).await, "rate_limited");
    }
    let stats = layer.handle().stats();
    assert_eq!((stats.admitted, stats.in_flight, stats.keys), (40, 0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_change_of_slots_keeps_those_in_flight_and_wakes_waiters() {
    let layer = ConcurrencyLimitLayer::new(1).queue(9, secs(9));
    let (handle, started) = (layer.handle(), Arc::new(Mutex::new(0)));
    let count = started.clone();
    let count = tower::util::MapRequestLayer::new(move |request: Request| {
        *count.lock().unwrap() += 1;
        request
    });
    let app = app((layer, count));
    for _ in 0..4 {
        get().work(100).start(&app).await;
    }
    handle.set_concurrency(3);
    settle().await;
    assert_eq!(*started.lock().unwrap(), 3);
    handle.set_concurrency(1);
    assert_eq!(get().send(&app).await.timed(), ("ok", 200));
}
