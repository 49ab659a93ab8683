use tower_weir::ConcurrencyLimitLayer;
use tower_weir::key::ClientIp;

use crate::harness::{LONG, Reply, SHORT, Target, get, post, until};

on_every_target!(
    a_stream_holds_its_slot_until_it_ends,
    a_slot_can_be_released_at_the_head,
    one_runs_two_wait_and_the_rest_are_refused,
    a_wait_runs_out,
    every_kind_of_answer_frees_the_slot,
);

const FULL: &str = "429 queue_full";

async fn a_stream_holds_its_slot_until_it_ends(on: Target) {
    let server = on.serve(&[&ConcurrencyLimitLayer::new(1).per(ClientIp::new())]);
    let stream = server.open(get("/stream")).await;
    server
        .expect([(get("/"), FULL), (get("/").by(2), "200")])
        .await;
    server.end_stream();
    assert_eq!(Reply::read(stream).await.body, "first last");
    server.expect([(get("/"), "200")]).await;
}

async fn a_slot_can_be_released_at_the_head(on: Target) {
    let server = on.serve(&[&ConcurrencyLimitLayer::new(1).release_at_head(true)]);
    let _stream = server.open(get("/stream")).await;
    server.expect([(get("/"), "200")]).await;
}

async fn one_runs_two_wait_and_the_rest_are_refused(on: Target) {
    let limit = ConcurrencyLimitLayer::new(1).queue(2, LONG);
    let server = on.serve(&[&limit]);
    let _stream = server.open(get("/stream")).await;
    let waiters = [10, 300_000].map(|bytes| (bytes, server.spawn(post("/echo", bytes))));
    until(|| limit.handle().stats().queued == 2).await;
    server.expect(vec![(get("/"), FULL); 4]).await;

    server.end_stream();
    for (bytes, waiter) in waiters {
        let reply = waiter.await.unwrap();
        assert_eq!((reply.status, reply.body.len()), (200, bytes));
    }
}

async fn a_wait_runs_out(on: Target) {
    let server = on.serve(&[&ConcurrencyLimitLayer::new(1).queue(1, SHORT)]);
    let _stream = server.open(get("/stream")).await;
    server
        .expect(vec![(get("/"), "429 queue_timeout"); 2])
        .await;
}

async fn every_kind_of_answer_frees_the_slot(on: Target) {
    let limit = ConcurrencyLimitLayer::new(1);
    let server = on.serve(&[&limit]);
    let rows = [
        (get("/status/204"), "204"),
        (get("/status/500"), "500"),
        (get("/").method("HEAD"), "200"),
        (get("/handler-rejection"), "429 rate_limited"),
        (get("/middleware-rejection"), "429 rate_limited"),
    ];
    for row in rows {
        server.expect([row]).await;
        until(|| limit.handle().stats().in_flight == 0).await;
    }
}
