//! `BacklogLayer` and `JobTracker`.

use axum::Router;
use tokio::time::sleep;
use tower_weir::{BacklogLayer, JobTracker, Signal};

use crate::support::*;

fn reading(name: &str, value: u64) -> Signal {
    Signal::new(name, move || value)
}

#[tokio::test(start_paused = true)]
async fn writes_are_delayed_more_as_the_signal_rises_and_then_refused() {
    for (value, expected) in [
        (100, ("ok", 0)),
        (125, ("ok", 1_250)),
        (150, ("ok", 2_500)),
        (200, ("ok", 5_000)),
        (201, ("backlog", 0)),
    ] {
        let signal = reading("merges", value).delay_above(100).refuse_above(200);
        let app = app(BacklogLayer::new().signal(signal));
        assert_eq!(post(1).send(&app).await.timed(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn the_worst_signal_decides_and_a_refusal_names_it() {
    let signal = |name, value| reading(name, value).delay_above(0).refuse_above(10);
    let layer = BacklogLayer::new()
        .signal(signal("merges", 8))
        .signal(signal("disk", 2));
    let (handle, app) = (layer.handle(), app(layer));
    assert_eq!(post(1).send(&app).await.timed(), ("ok", 4_000));
    handle.set_signal(signal("disk", 11));
    assert!(post(1).send(&app).await.message().contains("disk is 11"));
}

#[tokio::test(start_paused = true)]
async fn searches_are_never_touched_and_a_class_can_be_spared() {
    let app = app(BacklogLayer::new().signal(reading("disk", 99).refuse_above(95).spare("delete")));
    for (method, path, outcome) in [
        ("GET", "/indexes/books/documents", "ok"),
        ("POST", "/indexes/books/search", "ok"),
        ("POST", "/books/_msearch?pretty", "ok"),
        ("POST", "/collections/books/points/search/batch", "ok"),
        ("DELETE", "/indexes/books/documents/1", "ok"),
        ("POST", "/indexes/search/documents", "backlog"),
        ("PUT", "/indexes/search", "backlog"),
        ("PATCH", "/indexes/books/settings", "backlog"),
    ] {
        let reply = get().method(method).path(path).send(&app).await;
        assert_eq!(reply.timed(), (outcome, 0), "{method} {path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_is_not_a_search_because_of_a_name_that_the_client_chose() {
    let app = app(BacklogLayer::new().signal(reading("disk", 1).refuse_above(0)));
    for path in [
        "/books/_doc/search",
        "/books/_update/count",
        "/1/indexes/search/batch",
    ] {
        assert_eq!(post(1).path(path).outcome(&app).await, "backlog", "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_class_can_have_stricter_thresholds() {
    for (pending, expected) in [
        (100, ("ok", 0)),
        (2_550, ("ok", 2_500)),
        (5_001, ("backlog", 0)),
    ] {
        let signal = reading("jobs", pending)
            .delay_above(10_000)
            .class("index", 100, 5_000);
        let layer = BacklogLayer::new().signal(signal);
        let app = app(layer.classify(|head| {
            Some(if head.path() == "/swap" {
                "index"
            } else {
                "write"
            })
        }));
        assert_eq!(
            race(&app, [post(1).path("/swap"), post(1)]).await,
            [expected, ("ok", 0)]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_number_delayed_is_bounded() {
    let layer = BacklogLayer::new().signal(reading("jobs", 2).delay_above(1));
    let replies = race(&app(layer.queue(1, secs(1))), [post(1), post(1)]).await;
    assert_eq!(replies, [("ok", 1_000), ("backlog", 0)]);
}

#[tokio::test(start_paused = true)]
async fn tickets_keep_count_bytes_and_age() {
    let jobs = JobTracker::new();
    let read = || [jobs.pending(), jobs.bytes(), jobs.oldest_age_ms()].map(|signal| signal.value());
    let first = jobs.enqueue(100);
    sleep(ms(30)).await;
    let second = jobs.enqueue(5);
    sleep(ms(10)).await;
    assert_eq!(read(), [2, 105, 40]);
    drop(first);
    assert_eq!(read(), [1, 5, 10]);
    drop(second);
    assert_eq!(read(), [0, 0, 0]);
}

#[tokio::test(start_paused = true)]
async fn writers_that_wait_for_answers_are_slowed_and_never_refused() {
    let jobs = JobTracker::new();
    let layer = BacklogLayer::new().signal(jobs.pending().delay_above(20).refuse_above(100));
    let (handle, (queue, mut inbox)) = (layer.handle(), tokio::sync::mpsc::unbounded_channel());
    tokio::spawn(async move {
        while let Some(_ticket) = inbox.recv().await {
            sleep(ms(10)).await;
        }
    });
    let write = move || async move { queue.send(jobs.enqueue(1)).unwrap() };
    let app = Router::new().fallback(write).layer(layer);
    // Unchecked, 15 writers send 150 jobs a second to a queue that does 100.
    let writer = async |_| {
        for _ in 0..100 {
            assert_eq!(post(1).outcome(&app).await, "ok");
            sleep(ms(100)).await;
        }
    };
    futures_util::future::join_all((0..15).map(writer)).await;
    assert!(handle.stats().delayed > 0);
}
