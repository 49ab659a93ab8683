//! What a limit reports while it only watches.

use std::time::Duration;

use axum::{Extension, Router};
use tokio::time::sleep;
use tower_weir::key::ApiKey;
use tower_weir::{Adaptive, Allowance, ConcurrencyLimitLayer, Limits};

use crate::support::*;

/// What `layer` refuses, or would, of 100 requests of 200 ms that come `apart`.
async fn refusals(layer: ConcurrencyLimitLayer, apart: Duration) -> u64 {
    let (handle, app) = (layer.handle(), app(layer));
    for n in 0..100 {
        get().key(n % 4).work(200).start(&app).await;
        sleep(apart).await;
    }
    sleep(secs(10)).await;
    let stats = handle.stats();
    assert_eq!((stats.in_flight, stats.queued), (0, 0));
    assert!(!stats.watch || stats.delayed == 0);
    stats.rejected + stats.would_reject
}

#[tokio::test(start_paused = true)]
async fn a_watching_queue_counts_what_it_would_refuse() {
    let queue = |len| ConcurrencyLimitLayer::new(2).queue(len, ms(500));
    let layers: [&dyn Fn() -> _; 4] = [
        &|| queue(1_000),
        &|| queue(3),
        &|| queue(10).fair_by(ApiKey::new()),
        &|| queue(1_000).per(ApiKey::new()),
    ];
    for (at, layer) in layers.into_iter().enumerate() {
        for apart in [0, 10, 60, 150].map(ms) {
            let enforced = refusals(layer(), apart).await;
            let watched = refusals(layer().watch(true), apart).await;
            assert!(
                watched.abs_diff(enforced) <= enforced / 10,
                "{at}, {apart:?}: {watched}, {enforced}"
            );
        }
    }
    assert_eq!(refusals(queue(1_000).watch(true), ms(0)).await, 94);
}

#[tokio::test(start_paused = true)]
async fn requests_that_were_only_watched_hold_up_no_one_once_it_enforces() {
    let layer = ConcurrencyLimitLayer::new(1)
        .queue(1_000, secs(60))
        .watch(true);
    let (handle, app) = (layer.handle(), app(layer));
    race(&app, (0..100).map(|_| get().work(200))).await;
    handle.set_watch(false);
    assert!(get().send(&app).await.took <= ms(200));
}

#[tokio::test(start_paused = true)]
async fn a_watching_adaptive_limit_says_that_it_cannot_tell() {
    let layer = ConcurrencyLimitLayer::adaptive(Adaptive::new()).watch(true);
    let handle = layer.handle();
    assert_eq!(refusals(layer, ms(0)).await, 0);
    assert_eq!(handle.stats().concurrency, None);
    assert_eq!(logged("cannot tell what it would refuse").len(), 1);
    handle.set_watch(false);
    assert!(handle.stats().concurrency.is_some());
}

#[tokio::test(start_paused = true)]
async fn nothing_remains_of_a_watched_quota_that_is_spent() {
    let remaining = async |Extension(it): Extension<Allowance>| it.remaining().to_string();
    let limits = Limits::new()
        .with(hourly(3).give_allowance(true).watch(true))
        .with(hourly(0).watch(true));
    let app = Router::new()
        .fallback(remaining)
        .layer(limits)
        .with_state(());
    for expected in ["2", "1", "0", "0", "0"] {
        assert_eq!(get().send(&app).await.body, expected);
    }
}
