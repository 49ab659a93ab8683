//! Limits around services that are not HTTP, and slots with no service.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tower::{BoxError, Layer, Service, ServiceBuilder, ServiceExt, service_fn};
use tower_weir::key::ApiKey;
use tower_weir::{
    Adaptive, ConcurrencyLimitLayer, ConcurrencyLimiter, EmergencyBlock, Quota, RateLimitLayer,
    Reason, Rejection,
};

use crate::support::{app, get, hourly, logged, ms, secs, settle, start_logging};

/// Neither `Clone` nor `Debug`.
struct Job {
    tenant: &'static str,
    millis: u64,
}

fn job(tenant: &'static str, millis: u64) -> Job {
    Job { tenant, millis }
}

async fn work(job: Job) -> Result<(), std::io::Error> {
    sleep(ms(job.millis)).await;
    match job.tenant {
        "broken" => Err(std::io::ErrorKind::BrokenPipe.into()),
        _ => Ok(()),
    }
}

/// Starts all at one instant, and gives each one's outcome and time.
async fn run<S>(service: &S, jobs: impl IntoIterator<Item = Job>) -> Vec<(&'static str, u128)>
where
    S: Service<Job, Error = BoxError> + Clone,
{
    let start = Instant::now();
    let one = async |job| {
        let error = service.clone().oneshot(job).await.err();
        let code = |error: BoxError| {
            error
                .downcast_ref()
                .map_or("failed", |it: &Rejection| it.reason().code())
        };
        (error.map_or("ok", code), start.elapsed().as_millis())
    };
    join_all(jobs.into_iter().map(one)).await
}

#[tokio::test(start_paused = true)]
async fn outgoing_calls_wait_their_turn_for_as_long_as_it_takes() {
    let pace = RateLimitLayer::new(Quota::per_hour(1)).queue(usize::MAX, Duration::MAX);
    let service = pace.for_any().layer(service_fn(work));
    let times = run(&service, (0..4).map(|_| job("a", 0))).await;
    assert_eq!(times, [0, 1, 2, 3].map(|hours| ("ok", hours * 3_600_000)));
}

#[tokio::test(start_paused = true)]
async fn a_fair_queue_without_a_deadline_serves_a_late_key_before_a_flood() {
    let slots = ConcurrencyLimitLayer::new(1).queue(usize::MAX, Duration::MAX);
    let service = slots
        .for_any()
        .fair_by(|job: &Job| job.tenant)
        .layer(service_fn(work));
    let jobs = (0..25)
        .map(|_| job("flood", 100))
        .chain([job("polite", 100)]);
    let times = run(&service, jobs).await;
    assert!(times.iter().all(|(outcome, _)| *outcome == "ok"));
    assert!(times[25].1 <= 300, "{times:?}");
    assert_eq!(times.iter().map(|it| it.1).max(), Some(2_600));
}

#[tokio::test(start_paused = true)]
async fn what_an_inner_limit_refuses_costs_nothing_and_what_fails_does() {
    let (rate, slots) = (hourly(3), ConcurrencyLimitLayer::new(1));
    let (budget, stats) = (rate.handle(), slots.handle());
    let service = ServiceBuilder::new()
        .layer(rate.for_any())
        .layer(slots.for_any())
        .service_fn(work);
    let outcomes = run(&service, [job("broken", 10), job("a", 0), job("a", 0)]).await;
    assert_eq!(
        outcomes,
        [("failed", 10), ("queue_full", 0), ("queue_full", 0)]
    );
    assert_eq!(budget.balance(&[]).await.unwrap().remaining, 2);
    let stats = stats.stats();
    assert_eq!((stats.admitted, stats.rejected, stats.in_flight), (1, 2, 0));

    let error = service.oneshot(job("broken", 0)).await.unwrap_err();
    assert!(error.is::<std::io::Error>());
}

#[tokio::test(start_paused = true)]
async fn keys_costs_exemptions_watching_and_the_block_apply() {
    let block = EmergencyBlock::new();
    let limit = ConcurrencyLimitLayer::new(10).blocked_by(&block);
    let handle = limit.handle();
    let limit = limit
        .for_any()
        .per(|job: &Job| job.tenant)
        .cost(|job| job.millis);
    let service = limit
        .exempt_if(|job| job.tenant == "admin")
        .layer(service_fn(work));
    let jobs = || {
        [
            job("a", 6),
            job("a", 6),
            job("b", 6),
            job("b", 11),
            job("admin", 11),
        ]
    };
    let outcomes = async || Vec::from_iter(run(&service, jobs()).await.into_iter().map(|it| it.0));

    assert_eq!(
        outcomes().await,
        ["ok", "queue_full", "ok", "cost_exceeds_burst", "ok"]
    );
    handle.set_watch(true);
    assert_eq!(outcomes().await, ["ok"; 5]);
    assert_eq!(handle.stats().would_reject, 2);
    block.set_enabled(true);
    assert_eq!(
        outcomes().await,
        ["blocked", "blocked", "blocked", "blocked", "ok"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_waiter_keeps_no_reservation_and_needs_nothing_to_be_send() {
    let inner =
        service_fn(async |count: Rc<Cell<u32>>| Ok::<_, BoxError>(count.replace(count.get() + 1)));
    let inner = tower::limit::ConcurrencyLimit::new(inner, 1);
    let pace = RateLimitLayer::new(Quota::per_second(1)).queue(9, secs(9));
    let (mut service, count) = (pace.for_any().layer(inner.clone()), Rc::default());
    service
        .ready()
        .await
        .unwrap()
        .call(Rc::clone(&count))
        .await
        .unwrap();

    let (start, waiter) = (
        Instant::now(),
        service.ready().await.unwrap().call(count.clone()),
    );
    assert_eq!(inner.oneshot(count.clone()).await.unwrap(), 1);
    assert_eq!(start.elapsed(), ms(0));
    assert_eq!(waiter.await.unwrap(), 2);
    assert_eq!(start.elapsed(), secs(1));
}

#[tokio::test]
async fn options_that_need_http_are_warned_of() {
    start_logging();
    hourly(1).per(ApiKey::new()).for_any::<Job>().layer(());
    hourly(1)
        .for_any()
        .fair_by(|job: &Job| job.tenant)
        .layer(());
    hourly(1)
        .queue(1, secs(1))
        .for_any()
        .fair_by(|job: &Job| job.tenant)
        .layer(());
    assert_eq!(logged("do nothing before `for_any()`").len(), 1);
    assert_eq!(logged("add a `queue`").len(), 1);

    let banning = || hourly(1).ban_for(secs(1)).for_any::<Job>();
    banning().per(|job: &Job| job.tenant).layer(());
    assert!(logged("bans everyone").is_empty());
    banning().layer(());
    assert_eq!(logged("bans everyone").len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_limiter_shares_time_between_keys_and_forgets_waiters_that_leave() {
    let limiter = ConcurrencyLimiter::new(1).queue(20, secs(60));
    let start = Instant::now();
    let hold = |tenant: &'static str| {
        let limiter = limiter.clone();
        tokio::spawn(async move {
            let _permit = limiter.acquire_for(tenant, 1).await?;
            sleep(ms(100)).await;
            Ok::<_, Rejection>(start.elapsed())
        })
    };
    let flood = Vec::from_iter((0..21).map(|_| hold("flood")));
    settle().await;
    assert!(hold("polite").await.unwrap().unwrap() <= ms(300));

    flood.iter().for_each(|task| task.abort());
    let ends = join_all(flood).await;
    assert_eq!(
        ends.iter().filter(|end| matches!(end, Ok(Err(_)))).count(),
        1
    );
    let stats = limiter.handle().stats();
    assert_eq!((stats.in_flight, stats.queued), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_limiter_made_from_a_layer_shares_its_slots() {
    let layer = ConcurrencyLimitLayer::new(2).name("cpu");
    let (limiter, app) = (ConcurrencyLimiter::from(layer.clone()), app(layer));
    let permit = limiter.acquire(2).await.unwrap();
    assert_eq!(get().outcome(&app).await, "queue_full");
    let refused = limiter.acquire(1).await.unwrap_err();
    assert_eq!(
        (refused.reason(), refused.limit()),
        (Reason::QueueFull, "cpu")
    );
    std::thread::spawn(|| drop(permit)).join().unwrap();
    assert_eq!(get().outcome(&app).await, "ok");
}

#[tokio::test(start_paused = true)]
async fn an_adaptive_limiter_learns_from_how_long_permits_are_held() {
    let layer = ConcurrencyLimitLayer::adaptive(Adaptive::new()).queue(999, secs(60));
    let limiter = ConcurrencyLimiter::from(layer);
    let before = limiter.handle().stats().concurrency;
    let worker = async |_| {
        for _ in 0..50 {
            let _permit = limiter.acquire(1).await.unwrap();
            sleep(ms(10)).await;
        }
    };
    join_all((0..100).map(worker)).await;
    assert!(limiter.handle().stats().concurrency > before);
}
