//! The `[backlog]` section.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tower_weir::policy::Policy;

use crate::harness::{App, OK, layer, ms, policy, stalled};

const BACKLOG: &str =
    "[backlog]\nmax_wait = '1s'\nsignals.tasks = { delay_above = 100, refuse_above = 200 }";

fn with_tasks(text: &str) -> (App, Arc<AtomicU64>) {
    let tasks = Arc::new(AtomicU64::new(0));
    let read = tasks.clone();
    (
        App::of(layer(text).supply_signal("tasks", move || read.load(Relaxed))),
        tasks,
    )
}

#[tokio::test(start_paused = true)]
async fn writes_are_slowed_and_then_refused_and_nothing_else_is() {
    let (app, tasks) = with_tasks(&format!(
        "engine = 'meilisearch'\nlimits.all.rate = '9/h'\n{BACKLOG}"
    ));
    let [write, delete] = ["POST /indexes/a/documents", "DELETE /indexes/a/documents/1"];
    let [search, cancel] = ["POST /indexes/a/search", "POST /tasks/cancel"];
    app.expect_together(&[(write, OK, 0)]).await;
    tasks.store(150, Relaxed);
    app.expect_together(&[(write, OK, 500), (search, OK, 0)])
        .await;
    tasks.store(201, Relaxed);
    app.expect(&[
        (write, "backlog backlog"),
        (delete, "backlog"),
        (search, OK),
        (cancel, OK),
    ])
    .await;
    let stats = app.handle.stats().backlog.unwrap();
    assert_eq!((stats.admitted, stats.delayed, stats.rejected), (2, 1, 2));
    assert_eq!(
        app.handle.balances("all", &[]).await.unwrap()[0].remaining,
        4
    );
}

#[tokio::test(start_paused = true)]
async fn a_bulk_is_refused_before_its_body_is_read_and_delayed_once() {
    let (app, tasks) = with_tasks(&format!(
        "engine = 'elasticsearch'\nlimits.all.operations = '9/s'\n{BACKLOG}"
    ));
    tasks.store(150, Relaxed);
    app.expect_together(&[("POST /_bulk bulk=index:a", OK, 500)])
        .await;
    tasks.store(999, Relaxed);
    let reply = app.send(("POST /_bulk", stalled("{"))).await;
    assert_eq!((&*reply.verdict, reply.millis), ("backlog backlog", 0));
}

#[tokio::test(start_paused = true)]
async fn the_section_can_come_change_and_go_while_running() {
    let (app, tasks) = with_tasks("");
    tasks.store(500, Relaxed);
    for (text, verdict) in [
        (BACKLOG.to_owned(), "backlog"),
        (BACKLOG.replace("max_wait", "watch = true\nmax_wait"), OK),
        (BACKLOG.replace("100", "500").replace("200", "600"), OK),
        (BACKLOG.replace("tasks", "unsupplied"), OK),
        (BACKLOG.to_owned(), "backlog"),
        (String::new(), OK),
    ] {
        app.change(&text);
        app.expect(&[("PUT /a", verdict), ("POST /a/search", OK), ("GET /a", OK)])
            .await;
    }
    assert_eq!(app.handle.stats().backlog, None);
}

#[test]
fn the_builder_and_json_agree_with_the_file_and_mistakes_name_their_key() {
    let built = Policy::builder().backlog_max_wait(ms(1_000));
    let built = built
        .backlog_delay_above("tasks", 100)
        .backlog_refuse_above("tasks", 200);
    assert_eq!(built.build().unwrap(), policy(BACKLOG));
    let json = serde_json::to_string(&policy(BACKLOG)).unwrap();
    assert_eq!(Policy::from_json(&json).unwrap(), policy(BACKLOG));
    for (text, key) in [
        ("", "backlog"),
        ("signals.a = {}", "backlog.signals.a"),
        (
            "signals.a = { delay_above = 2, refuse_above = 1 }",
            "backlog.signals.a",
        ),
        (
            "signals.a.refuse_above = 1\nfair_by = 'index'",
            "backlog.fair_by",
        ),
    ] {
        assert_eq!(
            Policy::from_toml(&format!("[backlog]\n{text}"))
                .unwrap_err()
                .key(),
            Some(key)
        );
    }
}

const CLASSES: &str = "[backlog.signals.tasks]
    refuse_above = 100
    spare = 'delete'
    classes.manage = { delay_above = 5, refuse_above = 10 }";

#[tokio::test(start_paused = true)]
async fn deletes_can_be_spared_and_whole_indexes_held_to_less() {
    let (app, tasks) = with_tasks(&format!("engine = 'elasticsearch'\n{CLASSES}"));
    tasks.store(11, Relaxed);
    app.expect(&[
        ("PUT /books", "backlog"),
        ("POST /books/_doc", OK),
        ("POST /_tasks/a:1/_cancel", OK),
    ])
    .await;
    tasks.store(101, Relaxed);
    app.expect(&[
        ("POST /books/_bulk bulk=delete,index", "backlog"),
        ("POST /books/_bulk bulk=delete*3", OK),
        ("DELETE /books/_doc/1", OK),
    ])
    .await;

    let (app, tasks) = with_tasks(CLASSES);
    tasks.store(101, Relaxed);
    app.expect(&[("PUT /a", "backlog"), ("DELETE /a", OK)])
        .await;
}

#[test]
fn classes_are_built_written_and_checked() {
    let built = Policy::builder()
        .backlog_refuse_above("tasks", 100)
        .backlog_spare("tasks", "delete")
        .backlog_class("tasks", "manage", 5, 10);
    assert_eq!(built.clone().build().unwrap(), policy(CLASSES));
    let json = serde_json::to_string(&policy(CLASSES)).unwrap();
    assert_eq!(Policy::from_json(&json).unwrap(), policy(CLASSES));
    for (mistake, expected) in [
        (
            built.clone().backlog_spare("tasks", "search"),
            "write, delete or manage",
        ),
        (
            built.backlog_spare("tasks", "manage"),
            "a class that is in `spare`",
        ),
    ] {
        let error = mistake.build().unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}
