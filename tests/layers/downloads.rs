//! The bytes of response bodies.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::extract::Path;
use axum::routing::get as on_get;
use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;
use tokio::time::{advance, sleep};
use tower_weir::key::ApiKey;
use tower_weir::{ConcurrencyLimitLayer, DownloadLayer, Limits, Quota};

use crate::support::{Call, get, hourly, ms, passed, race, secs};

const KB: usize = 1_000;

fn text(bytes: usize) -> Vec<u8> {
    (0..bytes).map(|at| (at % 251) as u8).collect()
}

fn app(limits: Limits) -> Router {
    let whole = async |Path(bytes)| text(bytes);
    let streamed = async |Path(bytes)| {
        let chunks = Vec::from_iter(text(bytes).chunks(30 * KB).map(<[u8]>::to_vec));
        Body::from_stream(stream::iter(chunks).map(Ok::<_, Infallible>))
    };
    let routes = Router::new().route("/whole/{bytes}", on_get(whole));
    let routes = routes.route("/streamed/{bytes}", on_get(streamed));
    routes.layer(limits)
}

fn per_key(quota: Quota) -> DownloadLayer {
    DownloadLayer::new(quota).per(ApiKey::new())
}

fn paced() -> Limits {
    Limits::new().with(per_key(Quota::per_second(100_000)))
}

fn fetch(how: &str, key: &str, bytes: usize) -> Call {
    get().path(&format!("/{how}/{bytes}")).key(key)
}

#[tokio::test(start_paused = true)]
async fn a_body_arrives_whole_at_its_key_s_pace() {
    for how in ["whole", "streamed"] {
        let app = app(paced());
        let reply = fetch(how, "a", 500 * KB).send(&app).await;
        assert_eq!(
            (reply.body.to_vec(), reply.took.as_secs()),
            (text(500 * KB), 4)
        );
        let length = (how == "whole").then_some("500000");
        assert_eq!(reply.header("content-length"), length);

        let calls = ["a", "a", "b"].map(|key| fetch(how, key, 100 * KB));
        let times = Vec::from_iter(race(&app, calls).await.iter().map(|it| it.1));
        assert!(
            matches!(times[..], [1_800..=2_010, 1_800..=2_010, 0]),
            "{times:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_length_that_is_left_is_exact_and_a_client_that_leaves_pays_for_no_more() {
    let app = app(paced());
    let mut body = fetch("whole", "a", 900 * KB).head(&app).await.into_body();
    let mut left = 900 * KB;
    while left > 750 * KB {
        left -= body
            .frame()
            .await
            .unwrap()
            .unwrap()
            .into_data()
            .unwrap()
            .len();
        assert_eq!(body.size_hint().exact(), Some(left as u64));
        assert!(!body.is_end_stream());
    }
    drop(body);
    advance(secs(1)).await;
    assert_eq!(
        fetch("whole", "a", 100 * KB).send(&app).await.timed(),
        ("ok", 0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_paced_download_keeps_no_slot_that_others_need() {
    for how in ["whole", "streamed"] {
        let app = app(paced().with(ConcurrencyLimitLayer::new(1)));
        let long = fetch(how, "a", 1_000 * KB).start(&app).await;
        for _ in 0..20 {
            sleep(ms(333)).await;
            assert_eq!(fetch(how, "b", KB).send(&app).await.timed(), ("ok", 0));
        }
        let long = long.reply().await;
        assert_eq!((long.body.len(), long.took.as_secs()), (1_000 * KB, 9));
    }
}

#[tokio::test(start_paused = true)]
async fn a_download_that_takes_its_slot_again_is_one_request_in_the_advice() {
    let slots = ConcurrencyLimitLayer::new(1);
    let handle = slots.handle();
    handle.start_sampling();
    let app = app(paced().with(slots));
    let reply = fetch("streamed", "a", 500 * KB).send(&app).await;
    assert_eq!(reply.took.as_secs(), 4);
    assert_eq!(handle.advice().slots[0].requests, 1);
}

#[tokio::test(start_paused = true)]
async fn a_body_is_made_only_while_its_request_has_its_slots() {
    let (at_work, most) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
    let counts = (at_work, most.clone());
    let export = move || async move {
        Body::from_stream(stream::iter(0..5).then(move |_| {
            let (at_work, most) = counts.clone();
            async move {
                most.fetch_max(at_work.fetch_add(1, SeqCst) + 1, SeqCst);
                sleep(ms(100)).await;
                at_work.fetch_sub(1, SeqCst);
                Ok::<_, Infallible>(text(150 * KB))
            }
        }))
    };
    let limits = paced().with(ConcurrencyLimitLayer::new(1).queue(9, secs(60)));
    let app = Router::new().route("/", on_get(export)).layer(limits);
    let outcomes = race(&app, (0..5).map(|key| get().key(key))).await;
    assert!(
        outcomes.iter().all(|it| it.0 == "ok" && it.1 < 8_000),
        "{outcomes:?}"
    );
    assert_eq!(most.load(SeqCst), 1);
}

#[tokio::test(start_paused = true)]
async fn responses_that_are_held_back_do_not_pile_up() {
    let app = app(paced());
    let outcomes = race(&app, (0..150).map(|_| fetch("whole", "a", 110 * KB))).await;
    let refused = outcomes.iter().filter(|it| it.0 == "queue_full").count();
    assert_eq!(refused, 50);
    assert_eq!(fetch("whole", "a", KB).outcome(&app).await, "ok");
}

#[tokio::test(start_paused = true)]
async fn a_calendar_quota_counts_each_byte_and_refuses_once_they_are_spent() {
    let limit = per_key(Quota::per_calendar_month(100_000));
    let (handle, app) = (limit.handle(), app(Limits::new().with(limit)));
    for (how, bytes) in [("whole", 0), ("whole", 99_999), ("streamed", 70_000)] {
        let reply = fetch(how, "a", bytes).send(&app).await;
        assert_eq!((reply.timed(), reply.body.len()), (("ok", 0), bytes));
    }
    assert_eq!(fetch("whole", "a", 1).outcome(&app).await, "rate_limited");
    let usage = handle.usage(&["a"]).await.unwrap();
    assert_eq!((usage.unit, usage.current), ("download", 169_999));
    assert_eq!(handle.stats().bytes, 169_999);
}

#[tokio::test(start_paused = true)]
async fn a_refusal_is_free_and_watching_slows_nothing() {
    let limit = per_key(Quota::per_calendar_month(9));
    let (handle, refusing) = (limit.handle(), crate::support::app((limit, hourly(0))));
    assert_eq!(passed(&refusing, 3, |_| get().key("a")).await, 0);
    assert_eq!(handle.usage(&["a"]).await.unwrap().current, 0);

    let watching = app(Limits::new().with(per_key(Quota::per_second(10_000)).watch(true)));
    let reply = fetch("whole", "a", 500 * KB).send(&watching).await;
    assert_eq!((reply.timed(), reply.body.len()), (("ok", 0), 500 * KB));
}

#[tokio::test(start_paused = true)]
async fn a_quota_of_nothing_refuses_requests_and_cuts_no_response_short() {
    let limit = per_key(Quota::per_second(100_000));
    let (handle, app) = (limit.handle(), app(Limits::new().with(limit)));
    let begun = fetch("whole", "a", 500 * KB).start(&app).await;
    handle.set_quota(Quota::per_second(0));
    assert_eq!(fetch("whole", "b", 1).outcome(&app).await, "rate_limited");
    assert_eq!(begun.reply().await.body.len(), 500 * KB);
    assert_eq!(handle.stats().rejected, 1);
}
