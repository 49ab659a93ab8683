//! Handlers that compute on the runtime's own worker. Computing moves the paused clock.

use std::convert::Infallible;
use std::time::Duration;

use axum::Router;
use futures_util::FutureExt;
use tokio::time::{Instant, advance, sleep};
use tower::{Layer, Service, ServiceExt, service_fn};
use tower_weir::key::ApiKey;
use tower_weir::{Adaptive, ConcurrencyLimitLayer, Limits};

use crate::support::*;

fn compute(time: Duration) {
    // Its first poll moves the clock, and then it would only yield.
    assert!(advance(time).now_or_never().is_none());
}

fn computing() -> Router {
    Router::new().fallback(async || compute(ms(10)))
}

fn queued(slots: ConcurrencyLimitLayer) -> ConcurrencyLimitLayer {
    slots.queue(1_000, secs(60)).fair_by(ApiKey::new())
}

/// The median time for a polite request, from when it is a task, beside 100 connections that flood.
async fn polite_median<F: Future + Send + 'static>(
    send: impl Fn(&'static str) -> F + Clone + Send + 'static,
) -> u128 {
    let connection = |_| {
        let send = send.clone();
        tokio::spawn(async move {
            loop {
                send("flood").await;
                tokio::task::yield_now().await;
            }
        })
    };
    let flood: Vec<_> = (0..100).map(connection).collect();
    sleep(secs(10)).await;
    let mut times = Vec::new();
    for _ in 0..21 {
        let (start, request) = (Instant::now(), send("polite"));
        let answered = tokio::spawn(async move { request.map(|_| Instant::now()).await });
        times.push((answered.await.unwrap() - start).as_millis());
    }
    flood.iter().for_each(|it| it.abort());
    times.sort_unstable();
    times[10]
}

async fn through(app: Router) -> u128 {
    polite_median(move |key| app.clone().oneshot(get().key(key).0)).await
}

#[tokio::test(start_paused = true)]
async fn a_queue_protects_a_handler_that_computes_in_place() {
    assert!(through(computing()).await >= 500);
    for limits in [
        Limits::new().with(queued(ConcurrencyLimitLayer::new(2))),
        Limits::new().with(queued(ConcurrencyLimitLayer::adaptive(Adaptive::new()))),
        Limits::automatic(),
    ] {
        let median = through(computing().layer(limits.clone().for_axum()).with_state(())).await;
        assert!(median <= 100, "{median} ms with {limits:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn so_it_does_a_service_that_computes_when_it_is_called() {
    let slots = ConcurrencyLimitLayer::new(2).queue(1_000, secs(60));
    let layer = slots.for_any().fair_by(|key: &&str| *key);
    let service = layer.layer(service_fn(|_: &'static str| {
        compute(ms(10));
        std::future::ready(Ok::<_, Infallible>(()))
    }));
    assert!(polite_median(move |key| service.clone().oneshot(key)).await <= 100);
}

#[tokio::test(start_paused = true)]
async fn a_request_yields_only_while_its_worker_is_behind() {
    let layer = queued(ConcurrencyLimitLayer::new(8));
    let mut app = computing().layer(layer.for_axum()).with_state(());
    let mut yields = || app.call(get().0).now_or_never().is_none();
    for _ in 0..20 {
        assert!(!yields());
        sleep(ms(20)).await;
    }
    assert!((0..5).any(|_| yields()));
    sleep(ms(50)).await;
    assert!(!yields());
}
