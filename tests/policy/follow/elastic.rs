//! Heap, write bytes, threads and disk.

use serde_json::json;
use tokio::time::sleep;
use tower_weir::policy::Action;

use super::{Engine, LARGE, MIB, OPENSEARCH, heap, node, slots};
use crate::harness::{App, OK, bulk, gzip, ms};

const CAP: &str = "/indexing_pressure/memory/limit_in_bytes";
const SEARCH: &str = "POST /logs/_search";
const SMALL: &str = "POST /logs/_doc bytes=100";

#[tokio::test(start_paused = true)]
async fn large_writes_are_held_while_any_one_node_is_short_of_heap() {
    let engine = Engine::elastic(&[node("a", &[]), node("b", &[])]);
    let app = engine.behind(OPENSEARCH).await;
    app.expect_together(&[(LARGE, OK, 0)]).await;

    engine.set_nodes(&[node("a", &[]), node("b", &[heap(850)])]);
    sleep(ms(1000)).await;
    let held = app.start(LARGE);
    app.expect_together(&[(SMALL, OK, 0), (SEARCH, OK, 0)])
        .await;
    sleep(ms(3000)).await;
    assert!(!held.is_finished());
    engine.set_nodes(&[node("a", &[]), node("b", &[])]);
    let reply = held.await.unwrap();
    assert!(
        reply.verdict == OK && (3500..3700).contains(&reply.millis),
        "{}",
        reply.millis
    );
}

#[tokio::test(start_paused = true)]
async fn a_heap_that_stays_high_lets_one_write_go_every_ten_seconds() {
    let engine = Engine::elastic(&[node("a", &[heap(900)])]);
    let app = engine
        .behind(&format!("{OPENSEARCH}\nmax_wait = '25s'"))
        .await;
    let mut replies = Vec::new();
    for reply in [(); 3].map(|()| app.start(LARGE)) {
        let reply = reply.await.unwrap();
        replies.push((reply.verdict, reply.millis / 1000));
    }
    let refused = "follow/heap memory_pressure";
    assert_eq!(
        replies,
        [(OK.into(), 10), (OK.into(), 20), (refused.into(), 25)]
    );
}

#[tokio::test(start_paused = true)]
async fn no_write_goes_to_a_high_heap_until_ten_seconds_after_its_last_collection() {
    let engine = Engine::elastic(&[node("a", &[heap(900)])]);
    let app = engine
        .behind(&format!("{OPENSEARCH}\nmax_wait = '60s'"))
        .await;
    let held = app.start(LARGE);
    for count in 1..=4 {
        sleep(ms(5000)).await;
        let collected = ("/jvm/gc/collectors/young/collection_count", json!(count));
        engine.set_nodes(&[node("a", &[heap(900), collected])]);
    }
    let reply = held.await.unwrap();
    assert_eq!((reply.verdict, reply.millis / 1000), (OK.into(), 30));
}

#[tokio::test(start_paused = true)]
async fn what_was_held_is_released_gradually() {
    let engine = Engine::elastic(&[node("a", &[heap(900), (CAP, json!(2 * MIB))])]);
    let app = engine
        .behind(&format!("{OPENSEARCH}\nwrite_threads = false"))
        .await;
    let slow = format!("{LARGE} work=9000");
    let _held = [(); 20].map(|()| app.start(&*slow));
    engine.set_nodes(&[node("a", &[(CAP, json!(2 * MIB))])]);
    let mut running = Vec::new();
    for _ in 0..4 {
        sleep(ms(1000)).await;
        running.push(app.stats("follow/heap").in_flight);
    }
    // Each counts as 112,000 bytes, and nine tenths of the cap are for large writes.
    assert_eq!(running, [4, 8, 16, 16]);
}

#[tokio::test(start_paused = true)]
async fn write_bytes_of_others_count_against_the_cap() {
    let others = (
        "/indexing_pressure/memory/current/all_in_bytes",
        json!(95 * MIB),
    );
    let app = Engine::elastic(&[node("a", &[others])])
        .behind(OPENSEARCH)
        .await;
    assert!(app.send(LARGE).await.millis >= 10_000);
}

#[tokio::test(start_paused = true)]
async fn a_bulk_that_no_node_could_take_gets_a_413_with_both_sizes() {
    let small_cap = |name, bytes: u64| node(name, &[(CAP, json!(bytes))]);
    let engine = Engine::elastic(&[small_cap("a", 100_000), small_cap("b", 200_000)]);
    let app = engine.behind(OPENSEARCH).await;
    app.expect_together(&[(LARGE, OK, 0)]).await;

    let large = format!(
        "{{\"index\":{{}}}}\n{{\"a\":\"{}\"}}\n",
        "x".repeat(299_978)
    );
    let encoded = "POST /logs/_bulk content-encoding=gzip";
    for (reply, size) in [
        (
            app.send(("POST /logs/_bulk", large.clone())).await,
            "300096",
        ),
        (app.send((encoded, gzip(&large))).await, "300096"),
        (
            app.send(("POST /logs/_bulk", bulk("index*2000"))).await,
            "224000",
        ),
    ] {
        let text = String::from_utf8_lossy(&reply.body);
        assert_eq!(reply.status, 413);
        assert!(text.contains(size) && text.contains("200000"), "{text}");
    }
}

#[tokio::test(start_paused = true)]
async fn large_writes_leave_a_thread_free() {
    let app = Engine::elastic(&[node("a", &[])]).behind(OPENSEARCH).await;
    let (large, small) = (format!("{LARGE} work=100"), format!("{SMALL} work=10"));
    let mut steps = vec![(&*large, OK, 100), (&large, OK, 100), (&large, OK, 200)];
    steps.extend([(&*small, OK, 10); 20]);
    app.expect_together(&steps).await;
}

#[tokio::test(start_paused = true)]
async fn each_data_node_counts_once_however_many_addresses_report_it() {
    let manager = node("m", &[("/roles", json!(["master"])), heap(990)]);
    let coordinator = node("c", &[("/roles", json!([]))]);
    let frozen = [
        ("/roles", json!(["data_frozen"])),
        ("/fs/data/0/available_in_bytes", json!(0)),
    ];
    let nodes = [
        node("a", &[]),
        node("b", &[]),
        node("f", &frozen),
        manager,
        coordinator,
    ];
    let engine = Engine::elastic(&nodes);
    let app = engine.behind(OPENSEARCH).await;
    engine.follow(&app, "again");
    sleep(ms(1000)).await;
    assert_eq!(
        (slots(&app, "searches"), slots(&app, "large-writes")),
        (12, 4)
    );
    app.expect_together(&[(LARGE, OK, 0)]).await;
}

#[tokio::test(start_paused = true)]
async fn an_address_that_is_short_of_heap_is_avoided_while_another_is_not() {
    let (short, other) = (
        Engine::elastic(&[node("a", &[heap(900)])]),
        Engine::elastic(&[node("b", &[])]),
    );
    let app = App::new(OPENSEARCH);
    let followers = [short.follow(&app, "short"), other.follow(&app, "other")];
    let avoided = || {
        followers
            .each_ref()
            .map(|it| it.should_avoid_large_writes())
    };
    sleep(ms(500)).await;
    assert_eq!(avoided(), [true, false]);
    app.expect_together(&[(LARGE, OK, 0)]).await;

    other.set_nodes(&[node("b", &[heap(900)])]);
    sleep(ms(1000)).await;
    assert_eq!(avoided(), [false, false]);
    assert!(app.send(LARGE).await.millis >= 10_000);

    other.set_nodes(&[node("b", &[])]);
    sleep(ms(1000)).await;
    assert_eq!(avoided(), [true, false]);
    app.handle.set_policy(Default::default()).unwrap();
    assert_eq!(avoided(), [false, false]);
}

#[tokio::test(start_paused = true)]
async fn refusals_lower_the_slots_to_a_floor_and_they_come_back() {
    let engine = Engine::elastic(&[node("a", &[]), node("b", &[])]);
    let app = App::new(OPENSEARCH);
    let follower = engine.follow(&app, "engine");
    let all = || ["searches", "large-writes", "writes"].map(|it| slots(&app, it));
    sleep(ms(500)).await;
    assert_eq!(all(), [8, 4, 10_000]);

    engine.set_nodes(&[
        node("a", &[("/thread_pool/search/rejected", json!(1))]),
        node("b", &[]),
    ]);
    sleep(ms(1000)).await;
    assert_eq!(all(), [4, 4, 10_000]);
    for _ in 0..5 {
        follower.report_overload(Action::Search);
        follower.report_overload(Action::Write);
        sleep(ms(1000)).await;
    }
    assert_eq!(all(), [4, 1, 6]);
    sleep(ms(120_000)).await;
    assert_eq!(all(), [8, 4, 10_000]);
}

#[tokio::test(start_paused = true)]
async fn slots_stretch_only_while_the_engines_threads_are_idle() {
    for (active, expected) in [(0, (16, 8)), (2, (4, 2))] {
        let pools = ["/thread_pool/search/active", "/thread_pool/write/active"];
        let engine = Engine::elastic(&[node("a", &pools.map(|it| (it, json!(active))))]);
        let app = engine.behind(OPENSEARCH).await;
        for _ in 0..200 {
            app.start("POST /logs/_search work=5000");
            app.start("POST /logs/_doc bytes=70000 work=5000");
            sleep(ms(100)).await;
        }
        assert_eq!(
            (slots(&app, "searches"), slots(&app, "large-writes")),
            expected
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_too_busy_to_report_still_counts_for_a_while() {
    let engine = Engine::elastic(&[node("a", &[]), node("b", &[heap(950)])]);
    let app = engine.behind(OPENSEARCH).await;
    engine.set_nodes(&[node("a", &[])]);
    assert_eq!(app.send(LARGE).await.millis / 1000, 3);
}

#[tokio::test(start_paused = true)]
async fn when_the_disk_is_full_deletes_pass() {
    let full = ("/fs/data/0/available_in_bytes", json!(5 * MIB));
    let app = Engine::elastic(&[node("a", &[]), node("b", &[full])])
        .behind(OPENSEARCH)
        .await;
    app.expect(&[
        (SMALL, "backlog"),
        ("POST /logs/_bulk bulk=delete*5,index", "backlog"),
        ("POST /logs/_bulk bulk=delete*5", OK),
        ("DELETE /logs/_doc/1", OK),
        ("POST /logs/_delete_by_query", OK),
        ("DELETE /logs", OK),
        ("PUT /_cluster/settings", OK),
        (SEARCH, OK),
    ])
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_huge_disk_with_much_left_is_not_full() {
    let disk = json!([{"available_in_bytes": 400_000 * MIB, "total_in_bytes": 10_000_000 * MIB}]);
    let app = Engine::elastic(&[node("a", &[("/fs/data", disk)])])
        .behind(OPENSEARCH)
        .await;
    app.expect(&[(SMALL, OK)]).await;
}
