//! What all seven layers have: a name, exemptions, watch mode, counters, a handle, the block.

use axum::Router;
use http::StatusCode;
use tokio::time::sleep;
use tower_weir::{
    BacklogLayer, BodyLimitLayer, ConcurrencyLimitLayer, EmergencyBlock, Exempt, Format, Handle,
    IpFilterLayer, LimitLayer, MemoryLayer, MemoryReading, Quota, RateLimitLayer, Signal, Stats,
    ThroughputLayer,
};

use crate::support::*;

/// A layer that refuses every [`upload`] with `code`, until it is opened.
struct Closed {
    code: &'static str,
    app: Router,
    controls: Box<dyn Controls>,
}

trait Controls {
    fn stats(&self) -> Stats;
    fn set_watch(&self, watch: bool);
    fn open(&self);
}

impl<L: LimitLayer> Controls for (Handle<L>, fn(&Handle<L>)) {
    fn stats(&self) -> Stats {
        self.0.stats()
    }

    fn set_watch(&self, watch: bool) {
        self.0.set_watch(watch);
    }

    fn open(&self) {
        self.1(&self.0);
    }
}

fn controls<L: LimitLayer>(handle: Handle<L>, open: fn(&Handle<L>)) -> Box<dyn Controls> {
    Box::new((handle, open))
}

fn upload() -> Call {
    post(100_000).peer("192.0.2.1")
}

fn full_memory() -> MemoryLayer {
    MemoryLayer::new()
        .probe(|| Ok(MemoryReading::new(99, 100)))
        .admit_when_idle(false)
}

fn jobs(value: u64) -> Signal {
    Signal::new("jobs", move || value)
        .delay_above(0)
        .refuse_above(10)
}

/// One closed layer of each kind, with the given methods called on it.
macro_rules! closed {
    (@ $code:literal, $layer:expr, $open:expr, $($options:tt)*) => {{
        let layer = $layer $($options)*;
        Closed { code: $code, controls: controls(layer.handle(), $open), app: app(layer) }
    }};
    ($($options:tt)*) => {[
        closed!(@ "rate_limited", hourly(0), |h| h.set_quota(Quota::per_hour(9)), $($options)*),
        closed!(@ "queue_full", ConcurrencyLimitLayer::new(0), |h| h.set_concurrency(1), $($options)*),
        closed!(@ "body_too_large", BodyLimitLayer::new(0), |h| h.set_max_body(1 << 20), $($options)*),
        closed!(
            @ "rate_limited", ThroughputLayer::new(Quota::per_hour(0)),
            |h| h.set_quota(Quota::per_hour(1 << 20)), $($options)*
        ),
        closed!(@ "memory_pressure", full_memory(), |h| h.set_limit_bytes(1 << 30), $($options)*),
        closed!(@ "backlog", BacklogLayer::new().signal(jobs(11)), |h| h.set_signal(jobs(0)), $($options)*),
        closed!(
            @ "address_denied", IpFilterLayer::new().allow("::1".parse().unwrap()),
            |h| h.set_allow(None), $($options)*
        ),
    ]};
}

#[tokio::test(start_paused = true)]
async fn a_refusal_is_json_with_code_name_status_and_retry_after() {
    for Closed { code, app, .. } in closed!(.name("mine")) {
        let reply = upload().send(&app).await;
        let status = match code {
            "body_too_large" => 413,
            "address_denied" => 403,
            _ => 429,
        };
        let error = &reply.json()["error"];
        assert_eq!((reply.status, reply.outcome()), (status, code));
        assert_eq!(
            (&error["code"], &error["limit"]),
            (&code.into(), &"mine".into())
        );
        assert_eq!(reply.header("content-type"), Some("application/json"));
        let seconds = reply
            .header("retry-after")
            .map(|text| text.parse::<u64>().unwrap());
        assert_eq!(
            seconds.map(|seconds| seconds > 0),
            (status == 429).then_some(true)
        );
        assert_eq!(
            error["retry_after_ms"]
                .as_u64()
                .map(|ms| ms.div_ceil(1_000)),
            seconds
        );
    }
}

#[tokio::test(start_paused = true)]
async fn status_message_and_format_can_be_set() {
    let status = StatusCode::SERVICE_UNAVAILABLE;
    for Closed { app, .. } in closed!(.status(status).message("later").mapper(Format::Algolia)) {
        let reply = upload().send(&app).await;
        assert_eq!(reply.status, 503);
        assert_eq!(
            reply.json(),
            serde_json::json!({"message": "later", "status": 503})
        );
    }
}

#[tokio::test(start_paused = true)]
async fn exempt_requests_pass_a_full_limit_uncounted() {
    for Closed {
        code,
        app,
        controls,
    } in closed!(.exempt_if(|head| head.path() == "/health"))
    {
        let calls = [upload().path("/health"), upload().extension(Exempt::new())];
        assert_eq!(race(&app, calls).await, [("ok", 0); 2], "{code}");
        assert_eq!(
            (controls.stats().admitted, controls.stats().rejected),
            (0, 0)
        );
        assert_eq!(upload().outcome(&app).await, code);
    }
}

#[tokio::test(start_paused = true)]
async fn exempt_requests_are_not_charged() {
    let app = app(hourly(2).exempt_if(|head| head.path() == "/health"));
    assert_eq!(passed(&app, 9, |_| get().path("/health")).await, 9);
    assert_eq!(passed(&app, 9, |_| get()).await, 2);
}

#[tokio::test(start_paused = true)]
async fn watch_mode_counts_and_neither_refuses_nor_delays() {
    for Closed {
        code,
        app,
        controls,
    } in closed!(.watch(true))
    {
        assert_eq!(upload().send(&app).await.timed(), ("ok", 0), "{code}");
        assert_eq!(
            (controls.stats().would_reject, controls.stats().rejected),
            (1, 0)
        );
        let streamed = chunked(3, 50_000).peer("192.0.2.1").send(&app).await;
        assert_eq!(
            (streamed.timed(), &streamed.body[..]),
            (("ok", 0), &b"150000"[..])
        );
        assert_eq!(controls.stats().would_reject, 2, "{code}");
        controls.set_watch(false);
        assert_eq!(upload().outcome(&app).await, code);
    }
}

#[tokio::test(start_paused = true)]
async fn a_handle_changes_the_running_limit_and_counts() {
    for Closed {
        code,
        app,
        controls,
    } in closed!()
    {
        let reason = upload().send(&app).await.rejection.unwrap().reason();
        controls.open();
        assert_eq!(passed(&app, 2, |_| upload()).await, 2, "{code}");
        let stats = controls.stats();
        assert_eq!(
            (stats.admitted, stats.rejected, stats.rejected_for(reason)),
            (2, 1, 1)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_spell_of_refusals_logs_one_start_and_one_stop() {
    for (
        spells,
        Closed {
            code,
            app,
            controls,
        },
    ) in (1..).zip(closed!(.name("noisy")))
    {
        let events = |text| {
            logged(text)
                .iter()
                .filter(|line| line.contains("noisy"))
                .count()
        };
        assert_eq!(passed(&app, 5, |_| upload()).await, 0);
        controls.open();
        upload().send(&app).await;
        assert_eq!(
            (events("started refusing"), events("stopped refusing")),
            (spells, spells - 1)
        );
        assert!(logged("started refusing").last().unwrap().contains(code));
        sleep(secs(11)).await;
        passed(&app, 2, |_| upload()).await;
        assert_eq!(events("stopped refusing"), spells);
    }
}

#[tokio::test(start_paused = true)]
async fn the_block_refuses_all_but_the_exempt_until_it_is_lifted() {
    let block = EmergencyBlock::new();
    for Closed {
        code,
        app,
        controls,
    } in closed!(.blocked_by(&block))
    {
        controls.open();
        block.set_enabled(true);
        for watch in [true, false] {
            controls.set_watch(watch);
            let reply = get().send(&app).await;
            assert_eq!((reply.status, reply.outcome()), (503, "blocked"), "{code}");
            assert!(reply.header("retry-after").is_some());
        }
        assert_eq!(get().extension(Exempt::new()).outcome(&app).await, "ok");
        block.set_enabled(false);
        assert_eq!(upload().outcome(&app).await, "ok", "{code}");
    }
}

/// Layers in which a second request of the given kind waits for more than a second.
fn queues(block: &EmergencyBlock, watch: bool) -> [(Router, fn() -> Call); 6] {
    let rate = RateLimitLayer::new(Quota::per_minute(1)).queue(9, secs(99));
    let slots = ConcurrencyLimitLayer::new(1).queue(9, secs(99));
    let bytes = || ThroughputLayer::new(Quota::per_minute(10)).queue(9, secs(99));
    let backlog = BacklogLayer::new().signal(jobs(9));
    [
        (app(rate.blocked_by(block).watch(watch)), get),
        (app(slots.blocked_by(block).watch(watch)), || {
            get().work(2_000)
        }),
        (app(bytes().blocked_by(block).watch(watch)), || post(10)),
        (app(bytes().blocked_by(block).watch(watch)), || {
            chunked(1, 10)
        }),
        (app(full_memory().blocked_by(block).watch(watch)), upload),
        (app(backlog.blocked_by(block).watch(watch)), upload),
    ]
}

#[tokio::test(start_paused = true)]
async fn even_a_brief_block_releases_every_kind_of_waiter() {
    let block = EmergencyBlock::new();
    for (app, call) in queues(&block, false) {
        call().start(&app).await;
        let waiter = call().start(&app).await;
        sleep(secs(1)).await;
        block.set_enabled(true);
        block.set_enabled(false);
        assert_eq!(waiter.reply().await.timed(), ("blocked", 1_000));
    }
}

#[tokio::test(start_paused = true)]
async fn in_watch_mode_nothing_waits() {
    for (app, call) in queues(&EmergencyBlock::new(), true) {
        let alone = call().send(&crate::support::app(())).await.timed();
        assert_eq!(race(&app, [call(), call(), call()]).await, [alone; 3]);
    }
}
