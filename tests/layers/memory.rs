//! `MemoryLayer`, with a probe that the test sets.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use tokio::time::sleep;
use tower_weir::{MemoryLayer, MemoryReading, OnTimeout, Quota, ThroughputLayer};

use crate::support::*;

/// A layer on a machine of 100 MiB, and the MiB in use there.
fn machine(used: usize) -> (MemoryLayer, Arc<AtomicUsize>) {
    let used = Arc::new(AtomicUsize::new(used));
    let gauge = used.clone();
    let probe = move || {
        Ok(MemoryReading::new(
            (gauge.load(Relaxed) * MIB) as u64,
            100 << 20,
        ))
    };
    (MemoryLayer::new().probe(probe).admit_when_idle(false), used)
}

fn budget(mib: u64) -> MemoryLayer {
    machine(0).0.limit_bytes(mib << 20)
}

#[tokio::test(start_paused = true)]
async fn only_large_requests_are_held_and_only_above_the_threshold() {
    for (used, large) in [(79, ("ok", 0)), (81, ("memory_pressure", 60_000))] {
        let calls = [post(65_537), chunked(1, 1), post(65_536), get()];
        let replies = race(&app(machine(used).0), calls).await;
        assert_eq!(replies, [large, large, ("ok", 0), ("ok", 0)]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_held_body_is_not_read() {
    let (layer, used) = machine(90);
    let (mut sender, call) = piped();
    let held = call.start(&app(layer)).await;
    sender.send_data("one".into()).await.unwrap();
    sleep(secs(30)).await;
    assert_eq!(sender.capacity(), 0);
    used.store(10, Relaxed);
    drop(sender);
    assert_eq!(held.reply().await.body, "3");
}

#[tokio::test(start_paused = true)]
async fn a_burst_between_readings_cannot_overshoot() {
    let layer = budget(10).factor(2.0);
    let (handle, app) = (layer.handle(), app(layer));
    let mut started = Vec::new();
    for _ in 0..12 {
        started.push(post(MIB).work(300).start(&app).await);
    }
    assert_eq!((handle.stats().in_flight, handle.stats().queued), (5, 7));
    for upload in started {
        assert_eq!(upload.reply().await.outcome(), "ok");
        assert!(handle.stats().memory.unwrap().reserved <= 10 << 20);
    }
    assert_eq!(handle.stats().memory.unwrap().reserved, 0);
}

#[tokio::test(start_paused = true)]
async fn held_requests_go_in_order_a_share_per_cycle_and_at_least_one() {
    let (layer, used) = machine(90);
    let app = app(layer);
    used.store(0, Relaxed);
    // 5% of the threshold of 80 MiB is 4 MiB.
    let replies = race(&app, [2, 2, 2, 9, 1].map(|mib| post(mib * MIB))).await;
    assert_eq!(replies, [50, 50, 100, 150, 200].map(|at| ("ok", at)));
}

#[tokio::test(start_paused = true)]
async fn after_max_hold_a_request_is_refused_admitted_or_kept() {
    for (choice, expected) in [
        (OnTimeout::Reject, ("memory_pressure", 2)),
        (OnTimeout::Admit, ("ok", 2)),
        (OnTimeout::Keep, ("ok", 100)),
    ] {
        let (layer, used) = machine(90);
        let held = post(MIB)
            .start(&app(layer.max_hold(secs(2)).on_timeout(choice)))
            .await;
        sleep(secs(100)).await;
        used.store(0, Relaxed);
        let reply = held.reply().await;
        assert_eq!((reply.outcome(), reply.took.as_secs()), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn the_number_held_is_bounded_and_a_leaver_frees_its_place() {
    let app = app(machine(90).0.max_held(1));
    post(MIB).start(&app).await.give_up().await;
    let replies = race(&app, [post(MIB), post(MIB)]).await;
    assert_eq!(
        replies,
        [("memory_pressure", 60_000), ("memory_pressure", 0)]
    );
}

#[tokio::test(start_paused = true)]
async fn the_hook_runs_only_while_requests_are_held() {
    let (layer, used) = machine(90);
    let cache = used.clone();
    let app = app(layer.on_pressure(move || cache.store(10, Relaxed)));
    sleep(secs(5)).await;
    assert_eq!(used.load(Relaxed), 90);
    let reply = post(MIB).send(&app).await;
    assert!(reply.status == 200 && reply.took < secs(1));
}

#[tokio::test(start_paused = true)]
async fn a_stuck_reading_lets_requests_through_one_at_a_time() {
    let app = app(machine(99).0.admit_when_idle(true));
    let replies = race(&app, (0..4).map(|_| post(MIB).work(500))).await;
    assert!(replies.iter().all(|reply| reply.0 == "ok"));
    assert!(
        replies.windows(2).all(|pair| pair[1].1 >= pair[0].1 + 500),
        "{replies:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn stalled_and_trickling_uploads_get_408_and_small_requests_never_wait() {
    for bytes in [1, 1_000] {
        let layer = budget(10);
        let (handle, app) = (layer.handle(), app(layer));
        let mut uploads = Vec::new();
        for _ in 0..2 {
            let (mut sender, call) = piped();
            uploads.push(call.header("content-length", 5 * MIB).start(&app).await);
            tokio::spawn(async move {
                for _ in 0..bytes {
                    sender.send_data("x".into()).await.ok();
                    sleep(ms(900)).await;
                }
                sleep(secs(9_999)).await;
            });
        }
        assert_eq!(post(100).send(&app).await.timed(), ("ok", 0));
        for upload in uploads {
            let reply = upload.reply().await;
            assert_eq!(
                (reply.status, reply.timed()),
                (408, ("body_timeout", 10_000))
            );
        }
        assert_eq!(handle.stats().memory.unwrap().reserved, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn half_read_uploads_do_not_deadlock() {
    let app = app(budget(4));
    let mut uploads = Vec::new();
    for _ in 0..6 {
        let (mut sender, call) = piped();
        uploads.push(call.start(&app).await);
        tokio::spawn(async move {
            for _ in 0..12 {
                sender
                    .send_data(Bytes::from(vec![0; MIB / 4]))
                    .await
                    .unwrap();
                sleep(ms(10)).await;
            }
        });
    }
    for upload in uploads {
        let reply = upload.reply().await;
        assert!(
            reply.body == (3 * MIB).to_string() && reply.took < secs(5),
            "{reply:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn our_own_pacing_is_not_a_stalled_client() {
    let pace = || ThroughputLayer::new(Quota::per_second(4_096));
    for (order, app) in [
        ("memory first", app((budget(10), pace()))),
        ("throughput first", app((pace(), budget(10)))),
    ] {
        assert_eq!(chunked(2, 65_536).outcome(&app).await, "ok", "{order}");
    }
}

#[tokio::test(start_paused = true)]
async fn requests_take_no_readings_and_a_failing_probe_keeps_the_last() {
    let readings = Arc::new(AtomicUsize::new(0));
    let count = readings.clone();
    let layer = MemoryLayer::new().probe(move || match count.fetch_add(1, Relaxed) {
        0 => Ok(MemoryReading::new(1 << 20, 1 << 30)),
        _ => Err(std::io::Error::other("unreadable")),
    });
    let (handle, app) = (layer.handle(), app(layer));
    assert_eq!(passed(&app, 20, |_| post(70_000)).await, 20);
    assert_eq!(readings.load(Relaxed), 1);
    sleep(secs(1)).await;
    assert_eq!(handle.stats().memory.unwrap().used, 1 << 20);
    assert_eq!(logged("probe failed").len(), 1);
}

#[test]
fn the_built_in_probes_read_this_machine() {
    let read = |layer: MemoryLayer| layer.handle().stats().memory.unwrap();
    let (share, own) = (
        read(MemoryLayer::new()),
        read(MemoryLayer::new().limit_bytes(1 << 40)),
    );
    assert!(["cgroup-v1", "cgroup-v2", "machine"].contains(&share.source));
    assert!(share.used > 0 && own.used > 0);
    assert_eq!((own.source, own.limit), ("process", 1 << 40));
}
