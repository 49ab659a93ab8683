//! An engine that does not answer, refuses the reading, or answers nonsense.

use serde_json::json;
use tokio::time::sleep;

use super::{Engine, LARGE, OPENSEARCH, STATS, heap, node, slots};
use crate::harness::{OK, ms};

#[tokio::test(start_paused = true)]
async fn traffic_goes_on_and_the_statistics_name_the_cause() {
    for (status, body, cause) in [
        (403, "", "`cluster_monitor`"),
        (500, "", "answered 500"),
        (0, "", "no answer within 10s"),
        (200, "<html>", "not JSON"),
        (200, "[]", "not what this `engine` gives"),
        (200, r#"{"nodes":{"a":7}}"#, "not what this `engine` gives"),
    ] {
        let engine = Engine::elastic(&[node("a", &[heap(990)])]);
        let app = engine.behind(OPENSEARCH).await;
        engine.answer(STATS, status, body);
        sleep(ms(12_000)).await;
        let stats = app.handle.stats().engines.remove(0);
        assert!(stats.error.as_ref().unwrap().contains(cause), "{stats:?}");
        assert!(stats.failures > 0 && stats.age >= Some(ms(12_000)));
        // The load is forgotten, and the threads are not.
        assert!(app.send(LARGE).await.millis < 100);
        assert_eq!(slots(&app, "large-writes"), 2);

        engine.set_nodes(&[node("a", &[])]);
        sleep(ms(12_000)).await;
        assert_eq!(app.handle.stats().engines[0].error, None);
    }
}

#[tokio::test(start_paused = true)]
async fn an_engine_that_was_never_read_still_has_slots() {
    let app = Engine::default().behind(OPENSEARCH).await;
    assert_eq!(
        (slots(&app, "searches"), slots(&app, "large-writes")),
        (32, 4)
    );
    app.expect_together(&[(LARGE, OK, 0), ("GET /logs/_search", OK, 0)])
        .await;
}

#[tokio::test(start_paused = true)]
async fn aliases_and_state_fail_apart() {
    let engine = Engine::elastic(&[node("a", &[])]);
    engine.answer("/_alias", 403, "");
    let app = engine.behind("engine = 'elasticsearch'\n[follow]").await;
    let error = app.handle.stats().engines.remove(0).error.unwrap();
    assert!(error.contains("`view_index_metadata`"), "{error}");
    assert_eq!(slots(&app, "searches"), 4);
}

#[tokio::test(start_paused = true)]
async fn no_figure_is_too_large_or_too_small() {
    let pointers = [
        "/jvm/mem/pools/old/used_in_bytes",
        "/jvm/mem/pools/old/max_in_bytes",
        "/indexing_pressure/memory/limit_in_bytes",
        "/indexing_pressure/memory/current/all_in_bytes",
        "/thread_pool/search/active",
        "/thread_pool/write/queue",
        "/breakers/parent/tripped",
        "/fs/data/0/total_in_bytes",
        "/fs/data/0/available_in_bytes",
    ];
    for value in [json!(u64::MAX), json!(0), json!(-1), json!("many")] {
        let odd = pointers.map(|pointer| (pointer, value.clone()));
        let engine = Engine::elastic(&[node("a", &odd), node("b", &odd)]);
        let pools = json!({"thread_pool": {"search": {"size": value}, "write": {"size": value}}});
        engine.set(
            "/_nodes/thread_pool",
            json!({"nodes": {"a": pools, "b": pools}}),
        );
        let app = engine.behind(OPENSEARCH).await;
        sleep(ms(3000)).await;
        app.expect(&[(LARGE, OK), ("GET /logs/_search", OK)]).await;
        assert!(app.handle.stats().engines[0].age < Some(ms(1100)));
    }
}
