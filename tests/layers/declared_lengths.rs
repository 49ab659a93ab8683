//! What one upload claims or keeps does not stop the others.

use axum::Router;
use bytes::Bytes;
use tokio::time::sleep;
use tower_weir::{ConcurrencyLimitLayer, Limits, MemoryLayer, MemoryReading};

use crate::support::*;

/// 10 MiB are in use.
fn limit(mib: u64) -> MemoryLayer {
    let probe = || Ok(MemoryReading::new(10 << 20, 1 << 40));
    MemoryLayer::new()
        .probe(probe)
        .limit_bytes((10 + mib) << 20)
}

/// Just fast enough for `body_timeout`, for two minutes.
async fn drip(app: &Router, declared: u64) -> Started {
    let (mut sender, call) = piped();
    tokio::spawn(async move {
        for _ in 0..600 {
            sender.send_data(Bytes::from(vec![0; 1 << 10])).await.ok();
            sleep(ms(200)).await;
        }
    });
    call.header("content-length", declared).start(app).await
}

#[tokio::test(start_paused = true)]
async fn a_length_that_can_never_fit_holds_up_no_one() {
    for (declared, admit_when_idle) in [
        (1 << 40, true),
        (1 << 40, false),
        (u64::MAX, true),
        (105 << 20, false),
    ] {
        let app = app(limit(100).admit_when_idle(admit_when_idle).max_held(2));
        let _claims = [drip(&app, declared).await, drip(&app, declared).await];
        for _ in 0..5 {
            assert_eq!(
                post(100_000).send(&app).await.timed(),
                ("ok", 0),
                "{declared}"
            );
            sleep(ms(1_100)).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_upload_gives_up_what_it_has_not_filled_when_others_need_it() {
    let layer = limit(100);
    let (handle, app) = (layer.handle(), app(layer));
    let slow = drip(&app, 100 << 20).await;
    sleep(secs(2)).await;
    assert_eq!(handle.stats().memory.unwrap().reserved, 100 << 20);
    assert_eq!(post(MIB).send(&app).await.timed(), ("ok", 0));

    // It fits only once the first has ended, and must not block the line until then.
    let _second = drip(&app, 100 << 20).await;
    assert_eq!(post(MIB).send(&app).await.timed(), ("ok", 0));
    assert_eq!(slow.reply().await.body, (600 << 10).to_string());
}

#[tokio::test(start_paused = true)]
async fn a_fast_upload_keeps_all_that_it_has_declared() {
    let (app, (mut sender, call)) = (app(limit(10)), piped());
    let _fast = call.header("content-length", 10 * MIB).start(&app).await;
    let other = post(MIB).start(&app).await;
    for _ in 0..20 {
        sleep(ms(100)).await;
        sender.send_data(vec![0; MIB / 2].into()).await.unwrap();
    }
    drop(sender);
    assert!(other.reply().await.took >= secs(2));
}

#[tokio::test(start_paused = true)]
async fn a_body_above_the_limit_still_passes_an_idle_server() {
    let reply = post(2 * MIB).send(&app(limit(1))).await;
    assert!(
        reply.outcome() == "ok" && reply.took < secs(2),
        "{:?}",
        reply.timed()
    );
}

#[tokio::test(start_paused = true)]
async fn a_finished_upload_whose_response_is_open_blocks_no_stream() {
    let app = app(limit(1));
    let _open = post(70 << 10).head(&app).await;
    let mut uploads = Vec::new();
    for _ in 0..2 {
        let (mut sender, call) = piped();
        uploads.push(call.start(&app).await);
        tokio::spawn(async move {
            for _ in 0..7 {
                sender.send_data(vec![0; 100 << 10].into()).await.unwrap();
                sleep(ms(1)).await;
            }
        });
    }
    for upload in uploads {
        let reply = upload.reply().await;
        assert!(
            reply.outcome() == "ok" && reply.took < ms(50),
            "{:?}",
            reply.timed()
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_drip_of_many_tiny_chunks_is_slow_too() {
    let (app, (mut sender, call)) = (app(limit(100)), piped());
    let _drip = call.header("content-length", 100 * MIB).start(&app).await;
    for _ in 0..2_000 {
        sender.send_data("xx".into()).await.unwrap();
        // A chunk that comes before the timer is looked at.
        tokio::time::advance(std::time::Duration::from_micros(400)).await;
    }
    assert_eq!(post(MIB).send(&app).await.timed(), ("ok", 0));
}

#[tokio::test(start_paused = true)]
async fn honest_uploads_on_slow_links_keep_their_room_through_a_hiccup() {
    let (app, mut uploads) = (app(limit(64)), Vec::new());
    for _ in 0..8 {
        let (mut sender, call) = piped();
        uploads.push(call.header("content-length", 32 * MIB).start(&app).await);
        tokio::spawn(async move {
            for chunk in 0..512 {
                sender.send_data(vec![0; 64 << 10].into()).await.ok();
                sleep(ms(if chunk == 100 { 3_000 } else { 300 })).await;
            }
        });
    }
    let mut outcomes = Vec::new();
    for upload in uploads {
        outcomes.push(upload.reply().await.timed());
    }
    assert_eq!([outcomes[0].0, outcomes[1].0], ["ok"; 2]);
    assert_eq!(outcomes[2..], [("memory_pressure", 60_000); 6]);
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_waits_for_memory_leaves_its_slot_to_the_one_that_has_it() {
    let slots = ConcurrencyLimitLayer::new(1).queue(9, secs(60));
    let app = app(Limits::new().with(slots).with(limit(1)));
    let (mut sender, call) = piped();
    let first = call.start(&app).await;
    let second = chunked(2, MIB).start(&app).await;
    for _ in 0..2 {
        sender.send_data(vec![0; MIB].into()).await.unwrap();
        sleep(secs(1)).await;
    }
    drop(sender);
    for reply in [first.reply().await, second.reply().await] {
        assert!(
            reply.outcome() == "ok" && reply.took < secs(4),
            "{:?}",
            reply.timed()
        );
    }
}
