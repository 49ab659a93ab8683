//! The `[memory]` section, and the guard over bodies that are counted.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::time::sleep;
use tower_weir::MemoryReading;

use crate::harness::{App, OK, layer, ms, stalled};

const LARGE: &str = "PUT /a bytes=100000";

/// With a limit of 800,000 bytes, and the bytes in use as a dial.
fn app_using(used: u64, toml: &str) -> (App, Arc<AtomicU64>) {
    let dial = Arc::new(AtomicU64::new(used));
    let used = dial.clone();
    let probe = move || Ok(MemoryReading::new(used.load(Relaxed), 1_000_000));
    let layer = layer(&format!("engine = 'elasticsearch'\n{toml}"));
    (App::of(layer.probe(probe)), dial)
}

#[tokio::test(start_paused = true)]
async fn large_requests_are_held_until_memory_is_free_and_small_ones_pass() {
    let (app, used) = app_using(900_000, "memory.admit_when_idle = false");
    let calls = Arc::new(AtomicU64::new(0));
    let count = calls.clone();
    let hook = move || _ = count.fetch_add(1, Relaxed);
    let app = App::of(app.layer.on_pressure(hook));

    let held = app.start(LARGE);
    app.expect_together(&[("PUT /a bytes=100", OK, 0)]).await;
    sleep(ms(500)).await;
    assert_eq!(app.handle.stats().memory.unwrap().queued, 1);
    assert_eq!(calls.load(Relaxed), 1);
    used.store(0, Relaxed);
    assert_eq!(held.await.unwrap().body.len(), 100_000);
}

#[tokio::test(start_paused = true)]
async fn a_hold_ends_as_on_timeout_says_and_a_refusal_costs_no_tokens() {
    for (choice, verdict, next) in [("reject", "memory memory_pressure", OK), ("admit", OK, "l")] {
        let toml = format!(
            "memory = {{ admit_when_idle = false, max_hold = '2s', on_timeout = '{choice}' }}
            limits.l.rate = '1/day'"
        );
        let (app, _) = app_using(900_000, &toml);
        app.expect_together(&[(LARGE, verdict, 2_000)]).await;
        app.expect(&[("GET /", next)]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_counted_body_is_reserved_once_and_before_it_is_read() {
    let toml = "memory = { factor = 2, body_timeout = '1s' }\nlimits.l.operations = '9999/s'";
    let (app, _) = app_using(0, toml);
    let reserved = || app.handle.stats().memory.unwrap().memory.unwrap().reserved;

    let upload = app.start(("POST /a/_bulk content-length=100000", stalled("{")));
    assert_eq!(reserved(), 200_000);
    assert_eq!(upload.await.unwrap().verdict, "memory body_timeout");
    assert_eq!(reserved(), 0);

    let streaming = app.hold("POST /a/_bulk bulk=index*5000").await;
    assert_eq!(reserved(), 2 * 5_000 * 16);
    drop(streaming);
    assert_eq!(reserved(), 0);
}

#[tokio::test(start_paused = true)]
async fn without_the_section_only_counted_bodies_are_guarded() {
    let (app, _) = app_using(900_000, "limits.l.operations = '99999/s'");
    let counted = "POST /a/_bulk bulk=index*5000";
    let _in_flight = app.hold(counted).await;
    let held = (counted, "memory memory_pressure", 60_000);
    app.expect_together(&[(LARGE, OK, 0), held]).await;
    assert_eq!(app.handle.stats().memory.unwrap().rejected, 1);
}
