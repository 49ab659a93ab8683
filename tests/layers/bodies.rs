//! `BodyLimitLayer` and `ThroughputLayer`.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use axum::Router;
use axum::body::{Body, to_bytes};
use bytes::Bytes;
use http::HeaderMap;
use http_body_util::BodyExt;
use tokio::time::sleep;
use tower_weir::key::ApiKey;
use tower_weir::{BodyLimitLayer, Quota, ThroughputLayer};

use crate::support::*;

fn bytes_per_second(bytes: u64) -> ThroughputLayer {
    ThroughputLayer::new(Quota::per_second(bytes))
}

#[tokio::test(start_paused = true)]
async fn the_cap_is_exact_however_the_body_is_framed() {
    let app = app(BodyLimitLayer::new(1_024));
    for (bytes, expected) in [(1_024, (200, "ok")), (1_025, (413, "body_too_large"))] {
        for call in [
            post(bytes),
            chunked(1, bytes),
            chunked(bytes, 1),
            chunked(1, bytes).header("content-length", bytes),
            chunked(1, bytes).header("content-length", 5),
        ] {
            let reply = call.send(&app).await;
            assert_eq!((reply.status, reply.outcome()), expected);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_413_replaces_a_handlers_success() {
    let lenient = async |body: Body| to_bytes(body, usize::MAX).await.unwrap_or_default();
    let app = Router::new()
        .fallback(lenient)
        .layer(BodyLimitLayer::new(4));
    assert_eq!(
        chunked(5, 1).send(&app).await.json()["error"]["code"],
        "body_too_large"
    );
}

#[tokio::test(start_paused = true)]
async fn bytes_and_trailers_arrive_unchanged() {
    let echo = async |body: Body| {
        let all = body.collect().await.unwrap();
        (all.trailers().unwrap().clone(), all.to_bytes())
    };
    let layers = (BodyLimitLayer::new(9), bytes_per_second(2));
    let (mut sender, call) = piped();
    let started = call
        .start(&Router::new().fallback(echo).layer(layers))
        .await;
    for chunk in ["ab", "", "cdefg"] {
        sender.send_data(chunk.into()).await.unwrap();
    }
    let trailers = HeaderMap::from_iter([(http::header::ETAG, 7.into())]);
    sender.send_trailers(trailers).await.unwrap();
    drop(sender);
    let reply = started.reply().await;
    assert_eq!(
        (&reply.body[..], reply.header("etag")),
        (&b"abcdefg"[..], Some("7"))
    );
}

#[tokio::test(start_paused = true)]
async fn draining_a_refused_body_is_bounded_in_bytes_and_time() {
    // An endless fast sender meets the bound on bytes, and an endless slow one that on time.
    for (chunk, gap, least, most) in [(MIB, 1, 5 * MIB, 40 * MIB), (1, 1_000, 2, 10)] {
        let (mut sender, call) = piped();
        let sent = Arc::new(AtomicUsize::new(0));
        let (count, data) = (sent.clone(), Bytes::from(vec![0; chunk]));
        let client = tokio::spawn(async move {
            while sender.send_data(data.clone()).await.is_ok() {
                count.fetch_add(chunk, Relaxed);
                sleep(ms(gap)).await;
            }
        });
        let reply = call.send(&app(BodyLimitLayer::new(0))).await;
        assert_eq!(reply.timed(), ("body_too_large", 0));
        sleep(secs(10)).await;
        assert!(client.is_finished() && (least..most).contains(&sent.load(Relaxed)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_declared_length_is_charged_up_front_to_its_key() {
    let layer = bytes_per_second(1_000).per(ApiKey::new());
    let (handle, app) = (layer.handle(), app(layer));
    let declared = chunked(8, 100).header("content-length", 800);
    assert_eq!(declared.key("a").send(&app).await.timed(), ("ok", 0));
    let refused = post(800).key("a").send(&app).await;
    assert_eq!(refused.json()["error"]["retry_after_ms"], 600);
    assert_eq!(post(800).key("b").outcome(&app).await, "ok");
    assert_eq!(
        post(1_001).key("c").outcome(&app).await,
        "cost_exceeds_burst"
    );
    assert_eq!(handle.stats().bytes, 1_600);
}

#[tokio::test(start_paused = true)]
async fn a_declared_length_can_wait() {
    let app = app(bytes_per_second(1_000).queue(9, secs(1)));
    let replies = race(&app, [post(1_000), post(500), post(600)]).await;
    assert_eq!(replies, [("ok", 0), ("ok", 500), ("rate_limited", 0)]);
}

#[tokio::test(start_paused = true)]
async fn undeclared_bytes_are_paced() {
    for call in [
        chunked(50, 100),
        chunked(1, 5_000),
        chunked(5, 1_000).header("content-length", 1),
    ] {
        let reply = call.send(&app(bytes_per_second(1_000))).await;
        assert_eq!(
            (reply.timed(), &reply.body[..]),
            (("ok", 4_000), &b"5000"[..])
        );
    }
}

#[tokio::test(start_paused = true)]
async fn parallel_streams_share_the_rate() {
    let replies = race(
        &app(bytes_per_second(1_000)),
        (0..4).map(|_| chunked(20, 100)),
    )
    .await;
    assert_eq!(replies.into_iter().max(), Some(("ok", 7_000)));
}
