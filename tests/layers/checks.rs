//! A user's own checks.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use http::StatusCode;
use tokio::sync::Semaphore;
use tokio::time::sleep;
use tower_weir::{
    CheckLayer, ConcurrencyLimitLayer, EmergencyBlock, Format, IpFilterLayer, Limits, Quota,
    RateLimitLayer, Reason, Verdict,
};

use crate::support::*;

fn from_pool(pool: &Arc<Semaphore>) -> CheckLayer {
    let pool = pool.clone();
    CheckLayer::new(move |_| match pool.clone().try_acquire_owned() {
        Ok(permit) => Verdict::admit_with(permit),
        Err(_) => Verdict::refuse(Reason::Unavailable, "the pool is empty"),
    })
}

/// Takes 100 ms to say that the key `unpaid` may not come in.
fn look_up() -> CheckLayer {
    CheckLayer::new(|head| {
        let is_unpaid = head.header("x-api-key") == Some("unpaid");
        Verdict::later(async move {
            sleep(ms(100)).await;
            match is_unpaid {
                true => Verdict::refuse(Reason::Forbidden, "the bill is open"),
                false => Verdict::admit(),
            }
        })
    })
}

/// Goes wrong as the path says.
fn faulty() -> CheckLayer {
    CheckLayer::new(|head| match head.path() {
        "/panic" => panic!("a fault in the check"),
        "/panic-later" => Verdict::later(async {
            sleep(ms(10)).await;
            panic!("a fault in the look-up")
        }),
        "/hang" => Verdict::later(pending()),
        _ => Verdict::admit(),
    })
}

#[tokio::test(start_paused = true)]
async fn a_refusal_has_the_name_the_format_and_the_counters() {
    let check = CheckLayer::new(|head| match head.path() {
        "/busy" => Verdict::refuse(Reason::Unavailable, "busy").retry_after(secs(7)),
        "/unpaid" => Verdict::refuse(Reason::Forbidden, "a \"bill\" is open"),
        _ => Verdict::admit(),
    });
    let check = check.name("mine");
    let own = app(check.clone());
    assert_eq!(get().outcome(&own).await, "ok");
    let busy = get().path("/busy").send(&own).await;
    assert_eq!((busy.status, busy.header("retry-after")), (503, Some("7")));
    assert_eq!(busy.json()["error"]["limit"], "mine");

    let elastic = app(Limits::new()
        .with(check.clone())
        .mapper(Format::Elasticsearch));
    let unpaid = get().path("/unpaid").send(&elastic).await;
    assert_eq!((unpaid.status, unpaid.header("retry-after")), (403, None));
    assert_eq!(unpaid.json()["error"]["type"], "security_exception");
    assert_eq!(unpaid.json()["error"]["reason"], "a \"bill\" is open");

    let stats = check.handle().stats();
    assert_eq!((stats.admitted, stats.rejected), (1, 2));
    assert_eq!(stats.rejected_for(Reason::Forbidden), 1);
}

#[tokio::test(start_paused = true)]
async fn the_guard_lasts_until_the_response_ends() {
    let pool = Arc::new(Semaphore::new(1));
    let app = app(from_pool(&pool));
    let unread = get().head(&app).await;
    assert_eq!(get().outcome(&app).await, "unavailable");
    drop(unread);
    assert_eq!(passed(&app, 2, |_| get()).await, 2);

    get().work(500).start(&app).await.give_up().await;
    assert_eq!(pool.available_permits(), 1);
}

#[tokio::test(start_paused = true)]
async fn the_guard_goes_when_a_later_limit_refuses() {
    let pool = Arc::new(Semaphore::new(2));
    let slots = ConcurrencyLimitLayer::new(1).queue(1, ms(100));
    let app = app(Limits::new().with(slots).with(from_pool(&pool)));
    let _running = get().work(500).start(&app).await;
    let waiter = get().start(&app).await;
    assert_eq!(pool.available_permits(), 0);
    assert_eq!(waiter.reply().await.outcome(), "queue_timeout");
    assert_eq!(pool.available_permits(), 1);
}

#[tokio::test(start_paused = true)]
async fn it_is_not_asked_about_a_request_that_is_exempt_blocked_or_refused() {
    let (asked, block) = (Arc::new(AtomicUsize::new(0)), EmergencyBlock::new());
    let count = asked.clone();
    let check = CheckLayer::new(move |_| {
        count.fetch_add(1, Relaxed);
        Verdict::admit()
    });
    let check = check.exempt_if(|head| head.path() == "/health");
    let limits = Limits::new()
        .with(check.blocked_by(&block))
        .with(hourly(2))
        .with(IpFilterLayer::new().exempt("10.0.0.1".parse().unwrap()));
    let app = app(limits);

    assert_eq!(get().path("/health").outcome(&app).await, "ok");
    assert_eq!(get().peer("10.0.0.1").outcome(&app).await, "ok");
    block.set_enabled(true);
    assert_eq!(get().outcome(&app).await, "blocked");
    block.set_enabled(false);
    assert_eq!(asked.load(Relaxed), 0);
    assert_eq!(passed(&app, 50, |_| get()).await, 1);
    assert_eq!(asked.load(Relaxed), 1);
}

#[tokio::test(start_paused = true)]
async fn a_later_verdict_is_awaited_without_a_slot_and_its_refusal_costs_nothing() {
    let slots = ConcurrencyLimitLayer::new(1);
    let check = look_up().exempt_if(|head| head.path() == "/quick");
    let app = app(Limits::new().with(slots).with(check).with(hourly(2)));
    let unpaid = get().key("unpaid").start(&app).await;
    assert_eq!(get().path("/quick").send(&app).await.timed(), ("ok", 0));
    assert_eq!(unpaid.reply().await.timed(), ("forbidden", 100));
    assert_eq!(get().send(&app).await.timed(), ("ok", 100));
    assert_eq!(get().send(&app).await.timed(), ("rate_limited", 0));
}

#[tokio::test(start_paused = true)]
async fn later_verdicts_overlap_and_the_first_refusal_ends_the_wait() {
    let both = app(Limits::new().with(look_up()).with(look_up()).with(faulty()));
    assert_eq!(get().send(&both).await.timed(), ("ok", 100));
    let reply = get().key("unpaid").path("/hang").send(&both).await;
    assert_eq!(reply.timed(), ("forbidden", 100));
}

#[tokio::test(start_paused = true)]
async fn a_verdict_that_is_there_at_once_is_no_wait() {
    let cached =
        CheckLayer::new(|_| Verdict::later(async { Verdict::later(async { Verdict::admit() }) }));
    assert_eq!(passed(&app(cached.clone()), 3, |_| get()).await, 3);
    let stats = cached.handle().stats();
    assert_eq!((stats.admitted, stats.delayed), (3, 0));
}

#[tokio::test(start_paused = true)]
async fn a_check_that_panics_or_never_answers_loses_no_slot_token_or_guard() {
    let (pool, slots) = (Arc::new(Semaphore::new(1)), ConcurrencyLimitLayer::new(1));
    let limits = || Limits::new().with(hourly(1)).with(from_pool(&pool));
    let together = app(limits().with(slots.clone()).with(faulty()));
    let stacked = app((limits(), slots.clone(), faulty()));
    for app in [together, stacked] {
        let outcomes = [
            ("/panic", ("check_failed", 0)),
            ("/panic-later", ("check_failed", 10)),
            ("/hang", ("queue_timeout", 1_000)),
        ];
        for (path, outcome) in outcomes {
            assert_eq!(get().path(path).send(&app).await.timed(), outcome);
        }
        assert_eq!(get().outcome(&app).await, "ok");
        assert_eq!(slots.handle().stats().in_flight, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_does_not_get_the_status_and_message_for_a_refusal() {
    let check = faulty().status(StatusCode::PAYMENT_REQUIRED).message("pay");
    let reply = get().path("/panic").send(&app(check)).await;
    assert_eq!(
        (reply.status, reply.message()),
        (503, "limit \"check\" has failed")
    );
}

#[tokio::test(start_paused = true)]
async fn waiters_are_bounded_and_one_that_leaves_frees_its_place_and_its_token() {
    let check = faulty().queue(2, ms(300));
    let app = app(Limits::new().with(check.clone()).with(hourly(3)));
    let hang = || get().path("/hang");
    let (first, second) = (hang().start(&app).await, hang().start(&app).await);
    assert_eq!(check.handle().stats().queued, 2);
    assert_eq!(hang().send(&app).await.timed(), ("queue_full", 0));
    first.give_up().await;
    let hurried = hang().header("grpc-timeout", "50m");
    assert_eq!(hurried.send(&app).await.timed(), ("queue_timeout", 50));
    assert_eq!(second.reply().await.timed(), ("queue_timeout", 300));
    assert_eq!(passed(&app, 4, |_| get()).await, 3);
}

#[tokio::test(start_paused = true)]
async fn a_verdict_comes_before_tokens_are_booked_ahead() {
    let paced = RateLimitLayer::new(Quota::per_second(1)).queue(10, secs(10));
    let app = app(Limits::new().with(paced).with(look_up()));
    let calls = [get(), get().key("unpaid"), get().key("unpaid"), get()];
    let expected = [
        ("ok", 100),
        ("forbidden", 100),
        ("forbidden", 100),
        ("ok", 1_000),
    ];
    assert_eq!(race(&app, calls).await, expected);
}

#[tokio::test(start_paused = true)]
async fn a_watching_check_counts_and_neither_refuses_nor_delays() {
    let (slow, broken) = (look_up().watch(true), faulty().watch(true));
    let app = app(Limits::new().with(slow.clone()).with(broken.clone()));
    for path in ["/", "/panic", "/panic-later", "/hang"] {
        let reply = get().key("unpaid").path(path).send(&app).await;
        assert_eq!(reply.timed(), ("ok", 0));
    }
    sleep(secs(2)).await;
    let figures = |check: &CheckLayer| {
        let stats = check.handle().stats();
        (stats.would_reject, stats.rejected, stats.delayed)
    };
    assert_eq!((figures(&slow), figures(&broken)), ((4, 0, 0), (3, 0, 0)));
}

#[tokio::test(start_paused = true)]
async fn a_watching_check_keeps_a_later_guard_until_the_response_ends() {
    let pool = Arc::new(Semaphore::new(1));
    let shared = pool.clone();
    let check = CheckLayer::new(move |_| {
        let permit = shared.clone().acquire_owned();
        Verdict::later(async { Verdict::admit_with(permit.await) })
    });
    let running = get().work(100).start(&app(check.watch(true))).await;
    assert_eq!(pool.available_permits(), 0);
    running.reply().await;
    assert_eq!(pool.available_permits(), 1);
}
