//! What a request can say of itself, to its handler and on its span.

use std::convert::Infallible;

use axum::Router;
use axum::extract::Request;
use axum::response::IntoResponse;
use axum::routing::Route;
use tower::{Layer, Service};
use tower_http::trace::TraceLayer;
use tower_weir::{
    BodyLimitLayer, ConcurrencyLimitLayer, Limits, Quota, RateLimitLayer, Rejection, Report,
};

use crate::support::*;

/// Answers with the wait in ms and the limits that would have refused.
fn reporting<L>(layer: L) -> Router
where
    L: Layer<Route> + Clone + Send + Sync + 'static,
    L::Service: Service<Request, Error = Infallible, Response: IntoResponse, Future: Send>,
    L::Service: Clone + Send + Sync + 'static,
{
    start_logging();
    let handler = async |report: Report, request: Request| {
        backend(request).await;
        let names: Vec<_> = report.would_refuse().iter().map(Rejection::limit).collect();
        format!("{} {names:?}", report.waited().as_millis())
    };
    let trace = TraceLayer::new_for_http().make_span_with(Report::make_span);
    Router::new().fallback(handler).layer(layer).layer(trace)
}

/// The line with which `TraceLayer` reports the response to this path.
fn traced(path: &str) -> String {
    let mut lines = logged("finished processing request");
    lines.retain(|line| line.contains(&format!("path=\"{path}\"")));
    assert_eq!(lines.len(), 1, "{lines:?}");
    lines.remove(0)
}

#[tokio::test(start_paused = true)]
async fn a_request_to_which_nothing_happened_has_an_empty_report() {
    let app = reporting(Limits::new().with(hourly(1)).with(BodyLimitLayer::new(9)));
    let reply = post(5).path("/plain?key=secret").send(&app).await;
    assert_eq!(reply.body, "0 []");
    let line = traced("/plain");
    assert!(
        !line.contains("weir.") && !line.contains("secret"),
        "{line}"
    );
}

#[tokio::test(start_paused = true)]
async fn the_waits_and_watching_limits_of_all_layers_add_up() {
    let paced = RateLimitLayer::new(Quota::new(1, ms(200))).queue(5, secs(5));
    let outer = Limits::new()
        .with(paced)
        .with(hourly(1).name("a").watch(true));
    let slots = ConcurrencyLimitLayer::new(1).queue(5, secs(5));
    let app = reporting((outer, hourly(1).name("b").watch(true), slots));

    let first = get().work(500).start(&app).await;
    assert_eq!(
        get().path("/second").send(&app).await.body,
        r#"500 ["a", "b"]"#
    );
    assert_eq!(first.reply().await.body, "0 []");
    let line = traced("/second");
    assert!(line.contains("weir.waited_ms=500"), "{line}");
    assert!(line.contains(r#"weir.would_refuse="a,b""#), "{line}");
}

#[tokio::test(start_paused = true)]
async fn a_refused_request_has_the_limit_the_reason_and_the_wait_on_its_span() {
    let slots = ConcurrencyLimitLayer::new(1)
        .name("engine")
        .queue(1, ms(100));
    let limits = Limits::new().with(slots).with(BodyLimitLayer::new(4));
    let app = reporting(limits.with(hourly(1).name("trial").watch(true)));
    let running = get().work(500).start(&app).await;

    let late = get().path("/late").start(&app).await;
    get().path("/full").send(&app).await;
    late.reply().await;
    running.reply().await;
    chunked(20_000, 4).path("/long").send(&app).await;

    for (path, fields) in [
        (
            "/late",
            r#"weir.limit="engine" weir.reason="queue_timeout" weir.waited_ms=100"#,
        ),
        (
            "/full",
            r#"weir.limit="engine" weir.reason="queue_full" weir.would_refuse="trial""#,
        ),
        ("/long", r#"weir.limit="body" weir.reason="body_too_large""#),
    ] {
        assert!(traced(path).contains(fields), "{}", traced(path));
    }
}

#[tokio::test(start_paused = true)]
async fn the_time_that_a_body_takes_is_no_wait() {
    let app = reporting(Limits::new().with(ConcurrencyLimitLayer::new(1)));
    let (sender, call) = piped();
    let started = call.start(&app).await;
    tokio::time::sleep(ms(300)).await;
    drop(sender);
    assert_eq!(started.reply().await.body, "0 []");
}

#[tokio::test(start_paused = true)]
async fn the_time_for_which_slots_are_held_leaves_the_wait_out() {
    let slots = ConcurrencyLimitLayer::new(1).queue(2, secs(5));
    let calls = [400, 20, 20, 20].map(|work| get().work(work));
    assert_eq!(race(&app(slots.clone()), calls).await[3].0, "queue_full");

    let stats = slots.handle().stats();
    let within = |time| stats.slot_times().find(|step| step.0 == time).unwrap().1;
    assert_eq!([10, 25, 250, 500].map(ms).map(within), [0, 2, 2, 3]);
    assert_eq!(stats.slot_time, ms(440));
}
