//! What the application adds: tags, descriptions and aliases.

use tower_weir::policy::{Action, RequestInfo};

use crate::harness::{App, OK};

#[tokio::test]
async fn a_requests_tags_override_those_of_the_process() {
    let app = App::new(
        "limits.l = { match.tags = { role = 'data', plan = 'free*' }, per = 'tag:plan', rate = '1/day' }",
    );
    let untagged = app.clone();
    let layer = app.layer.tag("role", "data").tag("plan", "free");
    let app = App::of(layer.describe(|head| {
        let tag = |info: RequestInfo, name| match head.header(name) {
            Some(value) => info.tag(name, value),
            None => info,
        };
        ["plan", "role"].into_iter().fold(RequestInfo::new(), tag)
    }));
    app.expect(&[
        ("GET /", OK),
        ("GET / plan=free", "l"),
        ("GET / plan=free-trial", OK),
        ("GET / plan=free-trial", "l"),
        ("GET / role=master", OK),
        ("GET / plan=paid", OK),
        ("GET / plan=paid", OK),
    ])
    .await;
    untagged.expect(&[("GET /", OK), ("GET /", OK)]).await;
}

#[tokio::test]
async fn describe_sets_the_action_the_indexes_and_the_operations() {
    for engine in ["", "engine = 'elasticsearch'"] {
        let app = App::new(&format!(
            "{engine}
            limits.l = {{ match = {{ action = 'search', index = 'own-*' }}, per = 'index', operations = '5/day' }}"
        ));
        let app = App::of(app.layer.describe(|head| {
            let operations = head.header("n").unwrap().parse().unwrap();
            let info = RequestInfo::new().action(Action::Search);
            info.indexes(head.header("index")).operations(operations)
        }));
        app.expect(&[
            // The body would be malformed if it were read.
            ("POST /a/_bulk index=own-a n=4 bytes=9", OK),
            ("GET / index=own-a n=2", "l rate_limited"),
            ("GET / index=own-b n=5", OK),
            ("GET /own-a/_search index=other n=9", OK),
            (
                "GET / index=own-c n=18446744073709551615",
                "l cost_exceeds_burst",
            ),
        ])
        .await;
    }
}

#[tokio::test]
async fn a_described_index_is_charged_for_the_whole_counted_body() {
    let app = App::elastic("limits.l = { match.index = 'own', operations = '3/day' }");
    let app = App::of(app.layer.describe(|_| RequestInfo::new().indexes(["own"])));
    let steps = [("POST /_bulk bulk=index:a*2,delete:b", OK), ("GET /", "l")];
    app.expect(&steps).await;
}

fn with_aliases(limit: &str) -> App {
    let app = App::elastic(&format!("limits.l = {{ {limit} }}"));
    App::of(app.layer.aliases(|name| match name {
        "current" => vec!["logs-2".into()],
        "recent" => vec!["logs-1".into(), "logs-2".into()],
        _ => Vec::new(),
    }))
}

#[tokio::test]
async fn an_alias_spends_the_allowance_of_the_indexes_behind_it() {
    with_aliases("match.index = 'logs-*', per = 'index', operations = '3/day'")
        .expect(&[
            ("GET /recent,current/_search", OK),
            ("POST /_bulk bulk=index:current,index:logs-2", OK),
            ("GET /logs-2/_search", "l"),
            ("GET /recent/_search", "l"),
            ("POST /logs-1/_bulk bulk=index*2", OK),
            ("GET /logs-1/_search", "l"),
        ])
        .await;
}

#[tokio::test]
async fn a_limit_can_name_the_alias_and_is_charged_once_for_it() {
    with_aliases("match.index = 'recent', operations = '3/day'")
        .expect(&[
            ("GET /recent/_search", OK),
            ("POST /_bulk bulk=index:recent*2", OK),
            ("GET /recent/_search", "l"),
            ("GET /logs-1/_search", OK),
        ])
        .await;
}
