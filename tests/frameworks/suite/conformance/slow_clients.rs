//! Clients that stall, stop reading or leave.

use tower_weir::policy::{Policy, PolicyLayer};
use tower_weir::{ConcurrencyLimitLayer, Limits};

use crate::harness::{LONG, Target, Wire, get, post, until};

on_every_target!(
    a_stalled_upload_keeps_no_one_out,
    an_unread_response_keeps_no_one_out,
    a_job_keeps_the_slot_of_a_client_that_has_left,
    a_policy_gives_a_slot_too,
);
on_http1!(
    an_upload_that_lost_its_slot_still_arrives_whole,
    an_upgraded_connection_keeps_its_slot
);

const FULL: &str = "429 queue_full";

fn one_slot() -> (ConcurrencyLimitLayer, Limits) {
    let slots = ConcurrencyLimitLayer::new(1).queue(9, LONG);
    (slots.clone(), Limits::new().with(slots))
}

async fn a_stalled_upload_keeps_no_one_out(on: Target) {
    let (slots, limits) = one_slot();
    let server = on.serve(&[&limits]);
    let _uploads =
        [20, 20, 100_000, 100_000].map(|bytes| server.spawn(post("/echo", bytes).stalled()));
    until(|| slots.handle().stats().admitted >= 2).await;
    server.expect(vec![(get("/"), "200"); 3]).await;
}

async fn an_upload_that_lost_its_slot_still_arrives_whole(on: Target) {
    let (slots, limits) = one_slot();
    let server = on.serve(&[&limits]);
    let mut wire = Wire::to(&server).await;
    wire.request("POST /echo", "content-length: 100001\r\n", "x")
        .await;
    until(|| slots.handle().stats().in_flight == 1).await;
    server.expect([(get("/"), "200")]).await;
    wire.write(&[b'y'; 100_000]).await;
    assert_eq!(wire.reply().await.body.len(), 100_001);
}

async fn an_unread_response_keeps_no_one_out(on: Target) {
    let server = on.serve(&[&one_slot().1]);
    let _unread = server.open(get("/endless")).await;
    server.expect(vec![(get("/"), "200"); 3]).await;
}

async fn a_job_keeps_the_slot_of_a_client_that_has_left(on: Target) {
    let slots = ConcurrencyLimitLayer::new(2).give_slot(true);
    let (handle, server) = (
        slots.handle(),
        on.serve(&[&Limits::new().with(slots.clone())]),
    );
    for jobs in 1..=2 {
        let client = server.spawn(get("/job"));
        until(|| handle.stats().in_flight == jobs).await;
        client.abort();
    }
    server.expect(vec![(get("/job"), FULL); 18]).await;
    server.end_stream();
    server.end_stream();
    until(|| handle.stats().in_flight == 0).await;
}

async fn a_policy_gives_a_slot_too(on: Target) {
    let policy = Policy::from_toml("limits.slots.concurrency = 1").unwrap();
    let layer = PolicyLayer::new(policy).unwrap().give_slot(true);
    let (handle, server) = (layer.handle(), on.serve(&[&layer]));
    let in_flight = || handle.stats().limits["slots"].in_flight;
    let client = server.spawn(get("/job"));
    until(|| in_flight() == 1).await;
    client.abort();
    server.expect(vec![(get("/"), FULL); 18]).await;
    server.end_stream();
    until(|| in_flight() == 0).await;
}

async fn an_upgraded_connection_keeps_its_slot(on: Target) {
    let slots = ConcurrencyLimitLayer::new(1).give_slot(true);
    let server = on.serve(&[&Limits::new().with(slots.clone())]);
    let upgrade = get("/socket")
        .header("connection", "upgrade")
        .header("upgrade", "websocket");
    assert_eq!(server.open(upgrade).await.status(), 101);
    server.expect(vec![(get("/"), FULL); 3]).await;
    server.end_stream();
    until(|| slots.handle().stats().in_flight == 0).await;
}
