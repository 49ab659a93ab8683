//! A limit on an index holds through its other names.

use serde_json::{Value, json};
use tokio::time::sleep;

use super::{Engine, OPENSEARCH, node};
use crate::harness::{App, OK, ms};

fn with_names() -> Engine {
    let engine = Engine::elastic(&[node("a", &[])]);
    engine.set(
        "/_alias",
        json!({
            "old": {"aliases": {"catalog": {}}},
            "new": {"aliases": {"catalog": {"is_write_index": true}, "shelf": {}}},
            "events": {"aliases": {"feed": {}}},
            "plain": {"aliases": {}},
        }),
    );
    let indices = json!([{"index_name": ".ds-events-1"}, {"index_name": ".ds-events-2"}]);
    engine.set(
        "/_data_stream",
        json!({"data_streams": [{"name": "events", "indices": indices}]}),
    );
    engine
}

async fn closed(engine: &Engine, index: &str) -> App {
    let limit = format!("[limits.closed]\nmatch.index = '{index}'\nrate = '0/s'");
    engine.behind(&format!("{OPENSEARCH}\n{limit}")).await
}

#[tokio::test(start_paused = true)]
async fn a_limit_holds_through_every_name_that_reaches_its_index() {
    let cases = [
        ("old", "GET /catalog/_search", "closed"),
        ("old", "POST /catalog/_delete_by_query", "closed"),
        ("old", "GET /cata*/_search", "closed"),
        ("old", "GET /*log/_search", "closed"),
        ("old", "POST /_bulk bulk=index:catalog,delete:catalog", OK),
        ("old", "GET /shelf,she*/_search", OK),
        ("new", "POST /_bulk bulk=index:catalog", "closed"),
        ("new", "PUT /shelf/_doc/1", "closed"),
        ("catalog", "GET /catalog/_search", "closed"),
        ("catalog", "PUT /catalog/_doc/1", "closed"),
        ("catalog", "GET /new/_search", OK),
        ("events", "GET /events/_search", "closed"),
        ("events", "GET /.ds-events-1/_search", "closed"),
        ("events", "GET /.ds-ev*/_search", "closed"),
        ("events", "POST /feed/_doc", "closed"),
        ("events", "GET /feed/_search", "closed"),
        (".ds-events-1", "GET /feed/_search", "closed"),
        (".ds-events-1", "POST /events/_doc", OK),
        (".ds-events-2", "POST /events/_doc", "closed"),
        (".ds-events-2", "POST /feed/_doc", "closed"),
    ];
    for (index, request, expected) in cases {
        let verdict = closed(&with_names(), index)
            .await
            .send(request)
            .await
            .verdict;
        assert!(
            verdict.starts_with(expected),
            "{index}, {request}: {verdict}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn all_names_of_an_index_share_its_allowance() {
    let limit = "[limits.each]\nper = 'index'\noperations = '3/h'";
    let app = with_names().behind(&format!("{OPENSEARCH}\n{limit}")).await;
    app.expect(&[
        ("POST /_bulk bulk=index:catalog,index:shelf,index:new", OK),
        ("POST /shelf/_doc", "each"),
        ("POST /old/_doc", OK),
    ])
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_new_alias_is_known_within_ten_seconds_and_a_failure_forgets_none() {
    let engine = with_names();
    let app = closed(&engine, "plain").await;
    app.expect(&[("GET /fresh/_search", OK)]).await;
    engine.set("/_alias", json!({"plain": {"aliases": {"fresh": {}}}}));
    sleep(ms(6000)).await;
    app.expect(&[("GET /fresh/_search", "closed")]).await;
    engine.answer("/_alias", 500, "");
    sleep(ms(60_000)).await;
    app.expect(&[("GET /fresh/_search", "closed")]).await;
}

#[tokio::test(start_paused = true)]
async fn an_alias_of_thousands_of_indexes_reaches_those_and_few_others() {
    let index = |n: usize| {
        (
            format!("{}-{n:04}", ["logs", "traces"][n % 2]),
            json!({"aliases": {"all": {}}}),
        )
    };
    let engine = with_names();
    engine.set("/_alias", Value::from_iter((0..3000).map(index)));
    for (index, expected) in [
        ("logs-0000", "closed"),
        ("traces-2999", "closed"),
        ("secret", OK),
    ] {
        closed(&engine, index)
            .await
            .expect(&[("GET /all/_search", expected)])
            .await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_table_is_bounded() {
    let aliases = Value::from_iter((0..250_001).map(|n| (format!("a{n}"), json!({}))));
    let engine = with_names();
    let app = closed(&engine, "old").await;
    engine.set("/_alias", json!({"plain": {"aliases": aliases}}));
    sleep(ms(6000)).await;
    let stats = app.handle.stats().engines.remove(0);
    assert!(stats.error.unwrap().contains("over 250000"));
    assert_eq!(stats.aliases, 4);
}
