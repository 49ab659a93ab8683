//! Each part can be set or turned off.

use serde_json::json;
use tokio::time::sleep;
use tower_weir::policy::{self, Policy};

use super::{Engine, LARGE, MIB, OPENSEARCH, heap, node, slots};
use crate::harness::{OK, ms, policy};

const ALL_OFF: &str =
    "heap = false\nwrite_bytes = false\nwrite_threads = false\nsearch_threads = false
    tasks = false\ndisk = false\naliases = false\nheed_overload = false";

fn in_trouble() -> Engine {
    Engine::elastic(&[node(
        "a",
        &[heap(900), ("/fs/data/0/available_in_bytes", json!(MIB))],
    )])
}

#[tokio::test(start_paused = true)]
async fn nothing_is_read_until_a_part_is_on() {
    let engine = in_trouble();
    let app = engine.behind("engine = 'opensearch'").await;
    app.change(&format!("{OPENSEARCH}\n{ALL_OFF}"));
    sleep(ms(6000)).await;
    app.expect_together(&[(LARGE, OK, 0); 10]).await;
    assert_eq!(*engine.asked.lock().unwrap(), [""; 0]);

    app.change(OPENSEARCH);
    sleep(ms(1000)).await;
    app.expect(&[(LARGE, "backlog")]).await;
    app.change("engine = 'opensearch'\nbacklog.signals.disk.refuse_above = 90");
    app.expect_together(&[(LARGE, OK, 0)]).await;
    assert!(app.handle.stats().limits.is_empty());
}

#[tokio::test(start_paused = true)]
async fn given_numbers_replace_those_that_are_read() {
    let given = "heap = '95%'\nsearch_threads = 9\nwrite_threads = 1\nwrite_bytes = '200kB'";
    let backlog = "[backlog.signals.disk]\nrefuse_above = 99";
    let app = in_trouble()
        .behind(&format!("{OPENSEARCH}\n{given}\n{backlog}"))
        .await;
    assert_eq!(
        (slots(&app, "searches"), slots(&app, "large-writes")),
        (9, 1)
    );
    let too_large = "POST /logs/_bulk bulk=index*2000";
    app.expect_together(&[(LARGE, OK, 0), (too_large, "follow/heap body_too_large", 0)])
        .await;
}

#[tokio::test(start_paused = true)]
async fn watching_holds_and_refuses_nothing() {
    let app = in_trouble()
        .behind(&format!("{OPENSEARCH}\nwatch = true"))
        .await;
    app.expect_together(&[(&*format!("{LARGE} work=10"), OK, 10); 10])
        .await;
    assert_eq!(app.handle.stats().backlog.unwrap().would_reject, 10);
}

#[test]
fn every_key_is_written_back_as_it_was_read() {
    let given = "heap = '2GiB'\nwrite_bytes = '1MiB'\nwrite_threads = 1\nsearch_threads = 7
        large_request = '1MiB'\nmax_wait = '3s'\nmax_search_wait = '1s'\nwatch = true";
    let keys = [
        "fair_by = ['ip', 'host']",
        "fair_by = 'header:x-tenant then api_key'",
    ];
    for section in ["", ALL_OFF, given].into_iter().chain(keys) {
        let policy = policy(&format!("{OPENSEARCH}\n{section}"));
        let json = serde_json::to_string(&policy).unwrap();
        assert_eq!(Policy::from_json(&json).unwrap(), policy, "{json}");
    }
    let built = Policy::builder()
        .engine(policy::Engine::OpenSearch)
        .follow();
    assert_eq!(built.build().unwrap(), policy(OPENSEARCH));
}

#[test]
fn a_mistake_names_its_key() {
    for (text, expected) in [
        ("[follow]".into(), "follow: expected an `engine`"),
        (
            "engine = 'algolia'\n[follow]".into(),
            "follow: expected an `engine`",
        ),
        (
            format!("{OPENSEARCH}\nheap = 80"),
            "follow.heap: expected a percentage",
        ),
        (
            format!("{OPENSEARCH}\nwrite_threads = 0"),
            "`false` turns this off",
        ),
        (
            format!("{OPENSEARCH}\nsearch_threads = 'few'"),
            "true, false, or a whole number",
        ),
        (
            format!("{OPENSEARCH}\nalias = false"),
            "did you mean `aliases`",
        ),
    ] {
        let error = Policy::from_toml(&text).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}
