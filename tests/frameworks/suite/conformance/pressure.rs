//! The memory guard, the backlog and the emergency block.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use tower_weir::{BacklogLayer, ConcurrencyLimitLayer, EmergencyBlock, JobTracker, MemoryReading};

use crate::harness::{LONG, SHORT, Target, get, memory_at, post, until};

on_every_target!(
    a_large_upload_is_held_until_memory_falls,
    a_hold_runs_out,
    a_stalled_upload_loses_its_reservation,
    a_backlog_delays_writes_and_then_refuses_them,
    the_block_refuses_all_but_the_exempt_and_releases_waiters,
);

const LARGE: usize = 200_000;

async fn a_large_upload_is_held_until_memory_falls(on: Target) {
    let used = Arc::new(AtomicU64::new(95 << 20));
    let reading = used.clone();
    let probe = move || Ok(MemoryReading::new(reading.load(SeqCst), 100 << 20));
    let limit = memory_at(95).probe(probe).max_hold(LONG).body_timeout(LONG);
    let server = on.serve(&[&limit]);
    let held =
        [post("/echo", LARGE), post("/echo", LARGE).chunked()].map(|call| server.spawn(call));
    until(|| limit.handle().stats().queued == 2).await;
    server
        .expect([(get("/"), "200"), (post("/echo", 100), "200")])
        .await;

    used.store(0, SeqCst);
    for upload in held {
        assert_eq!(upload.await.unwrap().body.len(), LARGE);
    }
    until(|| limit.handle().stats().memory.unwrap().reserved == 0).await;
}

async fn a_hold_runs_out(on: Target) {
    let server = on.serve(&[&memory_at(95).large_request(10).max_hold(SHORT)]);
    server
        .expect([(post("/echo", 11), "429 memory_pressure")])
        .await;
}

async fn a_stalled_upload_loses_its_reservation(on: Target) {
    let limit = memory_at(0).body_timeout(SHORT);
    let server = on.serve(&[&limit]);
    let paths = ["/echo", "/middleware-error"];
    server
        .expect(paths.map(|path| (post(path, 5 << 20).stalled(), "408 body_timeout")))
        .await;
    until(|| limit.handle().stats().memory.unwrap().reserved == 0).await;
}

async fn a_backlog_delays_writes_and_then_refuses_them(on: Target) {
    let jobs = JobTracker::new();
    let signal = jobs.pending().delay_above(1).refuse_above(2);
    let limit = BacklogLayer::new().signal(signal).queue(8, SHORT);
    let server = on.serve(&[&limit]);
    let mut tickets = Vec::new();
    for (verdict, delayed) in [("200", 0), ("200", 1), ("429 backlog", 1)] {
        tickets.push(jobs.enqueue(1));
        let reads = [(get("/"), "200"), (post("/books/search", 2), "200")];
        server.expect(reads).await;
        server.expect([(post("/echo", 2), verdict)]).await;
        assert_eq!(limit.handle().stats().delayed, delayed);
    }
}

async fn the_block_refuses_all_but_the_exempt_and_releases_waiters(on: Target) {
    let block = EmergencyBlock::new();
    let limit = ConcurrencyLimitLayer::new(1)
        .queue(1, LONG)
        .blocked_by(&block);
    let limit = limit.exempt_if(|head| head.path() == "/health");
    let server = on.serve(&[&limit]);
    let _stream = server.open(get("/stream")).await;
    let waiter = server.spawn(get("/"));
    until(|| limit.handle().stats().queued == 1).await;

    block.set_enabled(true);
    assert_eq!(waiter.await.unwrap().verdict(), "503 blocked");
    server
        .expect([(get("/"), "503 blocked"), (get("/health"), "200")])
        .await;

    block.set_enabled(false);
    server.end_stream();
    server.expect([(get("/"), "200")]).await;
}
