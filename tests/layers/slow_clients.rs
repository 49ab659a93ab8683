//! A slot stands for work: not for a client that stalls, and still for one that has left.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};

use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::routing::any;
use axum::{Extension, Router};
use bytes::Bytes;
use futures_util::stream;
use http_body::{Frame, SizeHint};
use http_body_util::BodyExt;
use tokio::time::{Sleep, sleep, timeout};
use tower_weir::key::ApiKey;
use tower_weir::{
    BodyLimitLayer, ConcurrencyLimitLayer, Handle, Limits, Quota, Slot, ThroughputLayer,
};

use crate::support::*;

fn one_slot() -> ConcurrencyLimitLayer {
    ConcurrencyLimitLayer::new(1).queue(9, secs(5))
}

async fn job(Extension(slot): Extension<Slot>) {
    let job = tokio::spawn(async move {
        sleep(secs(1)).await;
        drop(slot);
    });
    job.await.unwrap();
}

/// Waits a second for its body, and then works for one whether it came or not.
async fn impatient(request: Request) {
    timeout(secs(1), to_bytes(request.into_body(), MIB))
        .await
        .ok();
    sleep(secs(1)).await;
}

/// A short body of known length that the server is slow to make.
struct Late(Pin<Box<Sleep>>);

impl http_body::Body for Late {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        self.0.as_mut().poll(cx).map(|()| None)
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(4)
    }
}

fn routes() -> Router {
    let chunks = || stream::repeat(Ok::<_, Infallible>(Bytes::from(vec![0; 64 << 10])));
    let quiet = stream::pending::<Result<Bytes, Infallible>>;
    Router::new()
        .route("/job", any(job))
        .route("/impatient", any(impatient))
        .route("/endless", any(async move || Body::from_stream(chunks())))
        .route("/quiet", any(async move || Body::from_stream(quiet())))
        .route(
            "/late",
            any(async || Body::new(Late(Box::pin(sleep(secs(9)))))),
        )
        .route("/short", any(async || "hits"))
        .fallback(backend)
}

fn guarded() -> (Handle<ConcurrencyLimitLayer>, Router) {
    let slots = one_slot().give_slot(true);
    let limits = Limits::new()
        .with(slots.clone())
        .with(BodyLimitLayer::new(64 * MIB as u64));
    (slots.handle(), routes().layer(limits))
}

#[tokio::test(start_paused = true)]
async fn a_small_body_arrives_before_its_request_takes_a_slot() {
    let ((slots, app), (mut sender, call)) = (guarded(), piped());
    let upload = call.header("content-length", 4).start(&app).await;
    sender.send_data("ab".into()).await.unwrap();
    sleep(secs(5)).await;
    assert_eq!(slots.stats().in_flight, 0);
    assert_eq!(get().send(&app).await.timed(), ("ok", 0));
    sender.send_data("cd".into()).await.unwrap();
    drop(sender);
    assert_eq!(upload.reply().await.body, "4");
}

#[tokio::test(start_paused = true)]
async fn a_body_is_not_paced_for_a_request_that_then_gets_no_slot() {
    let bytes = ThroughputLayer::new(Quota::per_day(1_000));
    let app = app(Limits::new().with(bytes.clone()).with(one_slot()));
    let _running = get().work(9_000).start(&app).await;
    assert_eq!(chunked(2, 400).outcome(&app).await, "queue_timeout");
    assert_eq!(bytes.handle().stats().bytes, 0);
}

#[tokio::test(start_paused = true)]
async fn a_wave_of_stalled_uploads_is_got_through_quickly() {
    let ((_, app), mut senders) = (guarded(), Vec::new());
    for _ in 0..9 {
        let (sender, call) = piped();
        senders.push((sender, call.header("content-length", MIB).start(&app).await));
    }
    let (outcome, took) = get().send(&app).await.timed();
    assert!(outcome == "ok" && took <= 350, "{outcome} after {took}");
}

#[tokio::test(start_paused = true)]
async fn a_stalled_upload_gives_up_its_slot_and_waits_for_it_to_go_on() {
    let ((slots, app), (mut sender, call)) = (guarded(), piped());
    let upload = call.header("content-length", MIB).start(&app).await;
    sleep(secs(2)).await;
    assert_eq!(slots.stats().in_flight, 1, "no one needs its slot yet");

    let search = get().work(500).start(&app).await;
    sender.send_data(vec![0; MIB].into()).await.unwrap();
    drop(sender);
    let (search, upload) = (search.reply().await, upload.reply().await);
    assert_eq!(
        (search.timed(), upload.timed()),
        (("ok", 500), ("ok", 2_500))
    );
    assert_eq!(upload.body, MIB.to_string());
}

#[tokio::test(start_paused = true)]
async fn a_dripping_upload_gives_up_its_slot_and_a_fast_one_does_not() {
    for (bytes_each, search_waits) in [(1, 200..=300), (20_000, 1_000..=1_010)] {
        let ((_, app), (mut sender, call)) = (guarded(), piped());
        let upload = call.header("content-length", 2_000_000).start(&app).await;
        let search = get().start(&app).await;
        for _ in 0..100 {
            sleep(ms(10)).await;
            sender.send_data(vec![0; bytes_each].into()).await.unwrap();
        }
        drop(sender);
        let (outcome, took) = search.reply().await.timed();
        assert!(
            outcome == "ok" && search_waits.contains(&took),
            "{outcome} after {took}"
        );
        assert_eq!(upload.reply().await.body, (100 * bytes_each).to_string());
    }
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_works_without_its_body_is_counted_again() {
    let ((slots, app), (_sender, call)) = (guarded(), piped());
    let _upload = call
        .path("/impatient")
        .header("content-length", MIB)
        .start(&app)
        .await;
    assert_eq!(get().outcome(&app).await, "ok");
    assert_eq!(slots.stats().in_flight, 0);
    sleep(secs(1)).await;
    assert_eq!(slots.stats().in_flight, 1);
}

#[tokio::test(start_paused = true)]
async fn an_unread_response_gives_up_its_slot_and_waits_for_it_to_go_on() {
    let (_, app) = guarded();
    let mut unread = get().path("/endless").head(&app).await.into_body();
    unread.frame().await.unwrap().unwrap();
    let search = get().work(1_000).start(&app).await;
    sleep(ms(400)).await;
    assert!(
        timeout(ms(800), unread.frame()).await.is_err(),
        "the search has the slot"
    );
    assert!(unread.frame().await.unwrap().is_ok());
    let (outcome, took) = search.reply().await.timed();
    assert!(outcome == "ok" && took <= 1_300, "{outcome} after {took}");
}

#[tokio::test(start_paused = true)]
async fn a_short_answer_that_has_lost_its_slot_is_sent_without_it() {
    let (handle, app) = guarded();
    let unread = get().path("/short").head(&app).await.into_body();
    let search = get().work(1_000).start(&app).await;
    sleep(ms(400)).await;
    let read = timeout(ms(1), to_bytes(unread, MIB)).await;
    assert_eq!(read.expect("it does not wait").unwrap(), "hits");
    assert_eq!(handle.stats().in_flight, 1);
    assert_eq!(search.reply().await.timed().0, "ok");
}

#[tokio::test(start_paused = true)]
async fn a_response_that_waits_for_the_server_keeps_its_slot() {
    for path in ["/quiet", "/late"] {
        let (_, app) = guarded();
        let quiet = get().path(path).head(&app).await;
        let _reader = tokio::spawn(to_bytes(quiet.into_body(), MIB));
        assert_eq!(get().outcome(&app).await, "queue_timeout", "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_quiet_grpc_stream_keeps_its_slot_and_http_1_cannot_pose_as_one() {
    for (is_chunked, expected) in [(false, "queue_timeout"), (true, "ok")] {
        let ((_, app), (_sender, call)) = (guarded(), piped());
        let mut call = call.header("content-type", "application/grpc");
        if is_chunked {
            call = call.header("transfer-encoding", "chunked");
        }
        let _stream = call.start(&app).await;
        sleep(secs(2)).await;
        assert_eq!(get().outcome(&app).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_layer_by_itself_reclaims_slots_only_when_told_to() {
    for (app, expected) in [
        (app(one_slot()), "queue_timeout"),
        (app(one_slot().reclaim_stalled(true)), "ok"),
        (
            app(Limits::new().with(one_slot()).reclaim_stalled(false)),
            "queue_timeout",
        ),
    ] {
        let (_sender, call) = piped();
        let _upload = call.header("content-length", MIB).start(&app).await;
        assert_eq!(get().outcome(&app).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_job_keeps_every_slot_of_a_client_that_has_left() {
    let (outer, inner) = (one_slot().give_slot(true), one_slot().give_slot(true));
    let handles = [outer.handle(), inner.handle()];
    let app = routes().layer((outer, inner));
    get().path("/job").start(&app).await.give_up().await;
    assert_eq!(handles.each_ref().map(|it| it.stats().in_flight), [1, 1]);
    assert_eq!(get().send(&app).await.timed(), ("ok", 1_000));
    assert_eq!(handles.each_ref().map(|it| it.stats().in_flight), [0, 0]);
}

#[tokio::test(start_paused = true)]
async fn an_exempt_request_gets_a_slot_that_keeps_nothing() {
    let slots = one_slot().give_slot(true).exempt_if(|_| true);
    let app = routes().layer(slots);
    let jobs = [get().path("/job"), get().path("/job")];
    assert_eq!(race(&app, jobs).await, [("ok", 1_000); 2]);
}

#[tokio::test(start_paused = true)]
async fn a_limit_that_only_watches_awaits_no_body() {
    let slots = one_slot().watch(true);
    let (app, (_sender, call)) = (app(Limits::new().with(slots.clone())), piped());
    let _upload = call.header("content-length", 4).start(&app).await;
    assert_eq!(slots.handle().stats().in_flight, 1);
}

#[tokio::test(start_paused = true)]
async fn a_deadline_that_passes_during_the_body_is_not_blamed_on_a_watching_limit() {
    let trial = ConcurrencyLimitLayer::new(100)
        .name("trial")
        .per(ApiKey::new());
    let total = ConcurrencyLimitLayer::new(8).name("total");
    let app = app(Limits::new().with(trial.watch(true)).with(total));
    let (_half_sent, call) = piped();
    let call = call
        .header("content-length", 100)
        .header("grpc-timeout", "100m");
    let reply = call.send(&app).await;
    assert_eq!(reply.timed(), ("queue_timeout", 100));
    assert_eq!(reply.rejection.unwrap().limit(), "total");
}
