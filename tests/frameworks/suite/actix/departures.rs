//! A client that leaves while its request is queued.

use std::time::Duration;

use actix_web::{App, web};
use http::Version;
use tower_weir::{ConcurrencyLimitLayer, Reason};

use super::ACTIX;
use crate::harness::{Client, LONG, Wire, bounded, get, until};

async fn queue_and_leave(server: &Client, limit: &ConcurrencyLimitLayer) {
    let mut wire = Wire::to(server).await;
    wire.request("GET /", "", "").await;
    // With a short wait, the place in the queue may be over before we look.
    until(|| limit.handle().stats().queued + limit.handle().stats().rejected == 1).await;
}

#[tokio::test]
async fn the_deadline_clears_its_place() {
    let limit = ConcurrencyLimitLayer::new(1).queue(1, Duration::from_millis(300));
    let server = ACTIX.serve(&[&limit]);
    bounded(async {
        let _stream = server.open(get("/stream")).await;
        queue_and_leave(&server, &limit).await;
        until(|| limit.handle().stats().queued == 0).await;
        server.expect([(get("/"), "429 queue_timeout")]).await;
    })
    .await;
    assert_eq!(limit.handle().stats().rejected_for(Reason::QueueFull), 0);
}

#[tokio::test]
async fn its_turn_leaks_no_slot() {
    let limit = ConcurrencyLimitLayer::new(1).queue(2, LONG);
    let server = ACTIX.serve(&[&limit]);
    bounded(async {
        let _stream = server.open(get("/stream")).await;
        queue_and_leave(&server, &limit).await;
        server.end_stream();
        server.expect([(get("/"), "200")]).await;
        until(|| limit.handle().stats().in_flight == 0).await;
    })
    .await;
}

#[tokio::test]
async fn without_half_closed_connections_its_place_is_free_at_once() {
    let limit = ConcurrencyLimitLayer::new(1).queue(1, LONG);
    let layer = limit.clone();
    let factory = move || {
        let never = web::to(std::future::pending::<&str>);
        App::new().wrap(layer.clone()).default_service(never)
    };
    let server = serve_actix!(Version::HTTP_11, factory, h1_allow_half_closed(false));
    bounded(async {
        let _running = server.spawn(get("/"));
        until(|| limit.handle().stats().in_flight == 1).await;
        queue_and_leave(&server, &limit).await;
        until(|| limit.handle().stats().queued == 0).await;
    })
    .await;
    assert_eq!(limit.handle().stats().rejected, 0);
}
