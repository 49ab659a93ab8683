//! The adaptive concurrency limit, on a backend whose workers each take 20 ms for a request.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::Request;
use http::Response;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{Adaptive, ConcurrencyLimitLayer};

use crate::support::*;

fn adaptive(bounds: Adaptive) -> ConcurrencyLimitLayer {
    ConcurrencyLimitLayer::adaptive(bounds).queue(1_000, secs(60))
}

/// The limit starts at the core count, so a ceiling keeps large machines to a like start.
fn any_machine() -> Adaptive {
    Adaptive::new().ceiling(32)
}

/// Keeps `clients` busy for 12 s, and gives the limit's readings over the last 4, sorted.
/// Request `n` of a client works for `work(n)` ms, or fails at once if that is 0.
async fn limits(
    layer: &ConcurrencyLimitLayer,
    workers: usize,
    clients: u64,
    work: fn(u64) -> u64,
) -> Vec<u64> {
    let (workers, end) = (Arc::new(Semaphore::new(workers)), Instant::now() + secs(12));
    let service = layer.layer(service_fn(move |request: Request<Body>| {
        let (workers, work) = (workers.clone(), *request.extensions().get().unwrap());
        async move {
            let response = Response::builder().status(if work == 0 { 500 } else { 200 });
            if work > 0 {
                let _worker = workers.acquire().await;
                sleep(ms(work)).await;
            }
            Ok::<_, Infallible>(response.body(Body::empty()).unwrap())
        }
    }));
    let mut tasks = JoinSet::new();
    for client in 0..clients {
        let service = service.clone();
        tasks.spawn(async move {
            for n in (client..).take_while(|_| Instant::now() < end) {
                service
                    .clone()
                    .oneshot(get().extension(work(n)).0)
                    .await
                    .unwrap();
            }
        });
    }
    sleep(secs(8)).await;
    let mut readings = Vec::new();
    for _ in 0..40 {
        sleep(ms(100)).await;
        readings.push(layer.handle().stats().concurrency.unwrap());
    }
    tasks.join_all().await;
    readings.sort_unstable();
    readings
}

#[tokio::test(start_paused = true)]
async fn it_starts_at_the_core_count() {
    let cores = std::thread::available_parallelism().unwrap().get() as u64;
    assert_eq!(
        adaptive(Adaptive::new()).handle().stats().concurrency,
        Some(cores)
    );
}

#[tokio::test(start_paused = true)]
async fn it_keeps_between_floor_and_ceiling() {
    let layer = adaptive(Adaptive::new().floor(6).ceiling(10));
    let roomy = limits(&layer, 99, 30, |_| 20).await;
    assert!(roomy[0] >= 6 && roomy[20..] == [10; 20], "{roomy:?}");
    let tight = limits(&layer, 1, 30, |_| 20).await;
    assert!(tight[0] >= 6 && tight[39] <= 10, "{tight:?}");
}

#[tokio::test(start_paused = true)]
async fn it_follows_a_backend_that_changes() {
    let layer = adaptive(any_machine());
    for workers in [8, 2, 10] {
        let median = limits(&layer, workers, 120, |_| 20).await[20] as usize;
        assert!(
            (workers..=3 * workers).contains(&median),
            "{median} for {workers}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn cheap_errors_and_a_few_slow_queries_do_not_mislead_it() {
    let errors: fn(u64) -> u64 = |n| if n % 4 == 0 { 20 } else { 0 };
    let slow: fn(u64) -> u64 = |n| if n % 10 == 0 { 200 } else { 20 };
    for (mix, work) in [("errors", errors), ("slow queries", slow)] {
        let median = limits(&adaptive(any_machine()), 8, 60, work).await[20];
        assert!((8..=24).contains(&median), "{median} with {mix}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_idle_server_does_not_inflate_it() {
    for floor in [1, 8] {
        let layer = adaptive(Adaptive::new().floor(floor));
        let start = layer.handle().stats().concurrency.unwrap();
        let highest = limits(&layer, 99, 1, |_| 20).await[39];
        assert!(highest <= start.max(3), "{highest} from {start}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_handle_switches_between_fixed_and_adaptive() {
    let handle = ConcurrencyLimitLayer::new(50).handle();
    handle.set_adaptive(Adaptive::new().floor(3).ceiling(3));
    assert_eq!(handle.stats().concurrency, Some(3));
    handle.set_concurrency(7);
    assert_eq!(handle.stats().concurrency, Some(7));
}

#[tokio::test(start_paused = true)]
async fn a_new_key_learns_its_limit_however_many_were_seen_before() {
    let app =
        app(ConcurrencyLimitLayer::adaptive(Adaptive::new()).per(tower_weir::key::ApiKey::new()));
    assert_eq!(passed(&app, 1_100, |key| get().key(key)).await, 1_100);
    sleep(secs(86_400)).await;
    let mut served = 0;
    for _ in 0..40 {
        let replies = race(&app, (0..50).map(|_| get().key("new").work(20))).await;
        served = replies.iter().filter(|reply| reply.0 == "ok").count();
        sleep(secs(1)).await;
    }
    assert_eq!(served, 50);
}
