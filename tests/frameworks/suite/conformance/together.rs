use futures_util::future::join_all;
use tower_weir::key::ClientIp;
use tower_weir::{BodyLimitLayer, ConcurrencyLimitLayer, Limits};

use crate::harness::{LONG, Reply, Target, allowance, get, post, until};

on_every_target!(
    limits_make_one_decision,
    automatic_limits_let_any_number_of_streams_wait
);

async fn limits_make_one_decision(on: Target) {
    let own = ConcurrencyLimitLayer::new(1)
        .per(ClientIp::new())
        .queue(1, LONG);
    let limits = Limits::new()
        .with(ConcurrencyLimitLayer::new(2))
        .with(allowance(4))
        .with(own.clone())
        .with(BodyLimitLayer::new(9));
    let server = on.serve(&[&limits]);
    let stream = server.open(get("/stream")).await;
    let waiter = server.spawn(post("/echo", 9));
    until(|| own.handle().stats().queued == 1).await;
    server
        .expect([
            (get("/"), "429 queue_full"),
            (post("/echo", 10).by(2), "413 body_too_large"),
            (get("/").by(2), "200"),
        ])
        .await;
    server.end_stream();
    assert_eq!(Reply::read(stream).await.body, "first last");
    assert_eq!(waiter.await.unwrap().body.len(), 9);
    server
        .expect([(get("/"), "200"), (get("/"), "429 rate_limited")])
        .await;
}

async fn automatic_limits_let_any_number_of_streams_wait(on: Target) {
    let limits = Limits::automatic().max_wait(LONG).with(allowance(22));
    let server = on.serve(&[&limits]);
    let streams = join_all((0..20).map(|_| server.open(get("/stream")))).await;
    server
        .expect([
            (get("/"), "200"),
            (post("/echo", 1 << 20).by(2), "200"),
            (get("/"), "429 rate_limited"),
        ])
        .await;
    assert_eq!(limits.handle().slots().unwrap().stats().rejected, 0);
    drop(streams);
}
