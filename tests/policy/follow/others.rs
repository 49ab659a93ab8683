//! Meilisearch, Typesense and Qdrant.

use serde_json::json;
use tokio::time::sleep;

use super::Engine;
use crate::harness::{OK, ms};

const PENDING: &str = "/tasks?statuses=enqueued,processing&limit=0";
const PROCESSING: &str = "/tasks?statuses=processing&limit=1";
const CLOSED: &str = "limits.closed = { match.index = 'books', rate = '0/s' }";

#[tokio::test(start_paused = true)]
async fn meilisearchs_queue_is_strictest_with_whole_indexes() {
    let engine = Engine::default();
    engine.set(PROCESSING, json!({"results": []}));
    engine.set(PENDING, json!({"total": 550}));
    let app = engine.behind("engine = 'meilisearch'\n[follow]").await;
    app.expect_together(&[
        ("POST /indexes/a/documents", OK, 10_000),
        ("PATCH /indexes/a/settings", "backlog backlog", 0),
        ("POST /tasks/cancel", OK, 0),
    ])
    .await;
    engine.set(PENDING, json!({"total": 1001}));
    sleep(ms(1000)).await;
    app.expect(&[
        ("POST /indexes/a/documents", "backlog"),
        ("DELETE /indexes/a/documents/1", OK),
        ("POST /indexes/a/search", OK),
    ])
    .await;
}

#[tokio::test(start_paused = true)]
async fn pressure_goes_by_the_thresholds_in_force() {
    let engine = Engine::default();
    engine.set(PROCESSING, json!({"results": []}));
    engine.set(PENDING, json!({"total": 101}));
    for (own, expected) in [
        ("", Some("101 writes wait in its queue")),
        ("backlog.signals.tasks.delay_above = 5000", None),
    ] {
        let policy = format!("engine = 'meilisearch'\n{own}\n[follow]");
        let stats = engine.behind(&policy).await.handle.stats();
        assert_eq!(stats.engines[0].pressure.as_deref(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn the_age_of_a_task_needs_no_common_clock() {
    let engine = Engine::default();
    let task = json!({
        "uid": 7,
        "enqueuedAt": "1999-01-01T00:00:00.123456789Z",
        "startedAt": "1999-01-01T00:00:03.123456789Z",
    });
    engine.set(PROCESSING, json!({"results": [task]}));
    engine.set(PENDING, json!({"total": 2}));
    let policy = "engine = 'meilisearch'\nbacklog.signals.task_age.refuse_above = 4\n[follow]";
    let app = engine.behind(policy).await;
    app.expect(&[("POST /indexes/a/documents", OK)]).await;
    sleep(ms(2000)).await;
    assert_eq!(app.handle.stats().engines[0].task_age, ms(5000));
    app.expect(&[("POST /indexes/a/documents", "backlog")])
        .await;
}

#[tokio::test(start_paused = true)]
async fn typesense_reports_writes_memory_disk_and_aliases() {
    let engine = Engine::default();
    let report = |pending: u64, memory: &str, disk: &str| {
        engine.set("/stats.json", json!({"pending_write_batches": pending}));
        let metrics = json!({
            "system_memory_used_bytes": memory,
            "system_memory_total_bytes": "100000000",
            "system_disk_used_bytes": disk,
            "system_disk_total_bytes": "100",
        });
        engine.set("/metrics.json", metrics);
        sleep(ms(1000))
    };
    engine.set(
        "/aliases",
        json!({"aliases": [{"name": "shelf", "collection_name": "books"}]}),
    );
    let app = engine
        .behind(&format!("engine = 'typesense'\n{CLOSED}\n[follow]"))
        .await;
    let import = "POST /collections/a/documents/import bytes=100000";
    report(0, "1000", "10").await;
    app.expect_together(&[(import, OK, 0)]).await;
    app.expect(&[("GET /collections/shelf/documents/search", "closed")])
        .await;
    report(499, "1000", "10").await;
    app.expect(&[(import, "backlog")]).await;
    report(0, "1000", "99").await;
    app.expect(&[
        (import, "backlog"),
        ("DELETE /collections/a/documents/1", OK),
    ])
    .await;
    report(0, "90000000", "10").await;
    assert!(app.send(import).await.millis >= 10_000);
    assert_eq!(super::slots(&app, "searches"), 10_000);
}

#[tokio::test(start_paused = true)]
async fn qdrant_reports_its_longest_queue_memory_and_aliases() {
    let engine = Engine::default();
    let names = Vec::from_iter((0..40).map(|n| json!({"name": format!("c {n}")})));
    engine.set("/collections", json!({"result": {"collections": names}}));
    engine.set(
        "/collections/c%2039",
        json!({"result": {"update_queue": {"length": 5000}}}),
    );
    engine.set("/collections/c%201", json!({"result": {"status": "green"}}));
    engine.set(
        "/telemetry",
        json!({"result": {"app": {"system": {"ram_size": 1000}}}}),
    );
    let metrics = "# TYPE memory_resident_bytes gauge\nmemory_resident_bytes 512000\n";
    engine.answer("/metrics", 200, metrics);
    let alias = json!({"alias_name": "shelf", "collection_name": "books"});
    engine.set("/aliases", json!({"result": {"aliases": [alias]}}));
    let app = engine
        .behind(&format!("engine = 'qdrant'\n{CLOSED}\n[follow]"))
        .await;
    sleep(ms(2000)).await;
    for _ in 0..3 {
        let stats = app.handle.stats().engines.remove(0);
        assert_eq!(
            (
                stats.tasks,
                stats.heap_percent,
                stats.disk_percent,
                stats.error
            ),
            (5000, Some(50), None, None)
        );
        sleep(ms(1000)).await;
    }
    engine.answer("/collections/c%2039", 503, "");
    sleep(ms(1000)).await;
    engine.set(
        "/collections/c%2039",
        json!({"result": {"update_queue": {"length": 4000}}}),
    );
    for _ in 0..3 {
        sleep(ms(1000)).await;
        assert_eq!(app.handle.stats().engines[0].tasks, 4000);
    }
    app.expect(&[
        ("PUT /collections/a/points", "backlog"),
        ("POST /collections/shelf/points/query", "closed"),
    ])
    .await;
}
