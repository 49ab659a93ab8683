//! An engine that is served under a path.

use tower_weir::policy::{Action, Engine, Policy};

use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn routes_start_at_the_prefix_however_it_is_spelled() {
    let app = App::elastic(
        "path_prefix = '/api/es/'
        limits.logs = { match = { index = 'logs', action = 'search' }, rate = '99/s' }
        limits.writes = { match = { index = 'logs', action = 'write' }, operations = '99/s' }
        limits.path = { match.path = '/api/es/_bulk', rate = '99/s' }",
    );
    let cases: [(&str, &[&str]); 7] = [
        ("GET /api/es/logs/_search", &["logs"]),
        ("GET //%61pi/es/logs/_search", &["logs"]),
        ("GET /x/../api/es/logs/_search", &["logs"]),
        ("GET /api%2Fes/logs/_search", &["logs"]),
        ("POST /api/es/_bulk bulk=index:logs", &["path", "writes"]),
        ("GET /logs/_search", &[]),
        ("GET /api/eslogs/_search", &[]),
    ];
    for (request, limits) in cases {
        assert_eq!(app.applied(request).await, limits, "{request}");
    }
}

#[test]
fn it_is_read_written_and_checked() {
    let built = Policy::builder()
        .engine(Engine::Meilisearch)
        .path_prefix("/m")
        .build()
        .unwrap();
    let json = serde_json::to_string(&built).unwrap();
    assert_eq!(json, r#"{"engine":"meilisearch","path_prefix":"/m"}"#);
    assert_eq!(Policy::from_json(&json).unwrap(), built);
    assert_eq!(
        built.action("POST", "/m/multi-search"),
        Some(Action::Search)
    );
    assert_eq!(built.action("POST", "/multi-search"), Some(Action::Other));

    for wrong in ["'es'", "'/es/*'", "'/a/../b'", "'/es?x'", "''", "['/a']"] {
        let error =
            Policy::from_toml(&format!("engine = 'qdrant'\npath_prefix = {wrong}")).unwrap_err();
        assert_eq!((error.line(), error.key()), (Some(2), Some("path_prefix")));
    }
    let error = Policy::from_toml("path_prefix = '/es'").unwrap_err();
    assert!(error.to_string().contains("`engine`"), "{error}");
}
