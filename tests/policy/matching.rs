//! Which requests a limit applies to.

use crate::harness::{App, OK};

#[tokio::test]
async fn each_field_selects_its_requests() {
    #[rustfmt::skip]
    let cases: &[(&str, &[&str], &[&str])] = &[
        ("", &["GET /", "DELETE /a/b"], &[]),
        ("method = ['put', 'DELETE']", &["PUT /a", "DELETE /a"], &["GET /a"]),
        ("path = '/{index}/_search'", &["GET /a/_search?q=1"], &["GET /_search", "GET /a/b/_search"]),
        ("path = ['/admin/*', '*/_doc']", &["GET /admin", "GET /admin/a/b", "GET /a/_doc"], &["GET /admins"]),
        ("path_regex = '/v[0-9]+/.*'", &["GET /v12/a"], &["GET /x/v1/a", "GET /vx/a"]),
        ("action = 'search'", &["GET /a/_search", "POST /a/_search"], &["POST /a/_doc", "GET /"]),
        ("action = 'write'", &["PUT /a/_doc/1", "POST /a/_bulk bulk=delete,create"], &["POST /a/_bulk bulk=delete"]),
        ("action = 'update'", &["POST /a/_update/1", "POST /a/_bulk bulk=update"], &["PUT /a/_doc/1"]),
        ("action = 'delete'", &["DELETE /a/_doc/1"], &["DELETE /a"]),
        ("action = ['manage', 'other']", &["DELETE /a", "GET /_cluster/health"], &["GET /a/_search"]),
        ("index = 'books'", &["GET /books/_search", "GET /a,books/_search"], &["GET /books2/_search"]),
        (
            "index = 'logs-*'",
            &["GET /logs-a/_search", "GET /lo*/_search", "GET /*-a/_search", "GET /_all/_search", "GET /_search"],
            &["GET /log/_search", "GET /books*/_search", "GET /"],
        ),
        ("index = 'a'", &["POST /b/_bulk bulk=index:a", "POST /a/_bulk bulk=index"], &["POST /a/_bulk bulk=index:b"]),
        ("index = 'a', action = 'delete'", &["POST /_bulk bulk=delete:a"], &["POST /_bulk bulk=index:a,delete:b"]),
        (
            "host = '*.example.com'",
            &["GET / host=A.Example.com", "GET / host=a.example.com.:80", "GET http://a.example.com/ host=b"],
            &["GET / host=example.com", "GET /"],
        ),
        ("host = ['node:9200', '[::1]']", &["GET / host=node:9200", "GET / host=[::1]:80"], &["GET / host=node:9201"]),
        ("method = 'GET', path = '/a', host = 'h'", &["GET /a host=h"], &["PUT /a host=h", "GET /b host=h", "GET /a"]),
    ];
    for (fields, matching, others) in cases {
        let app = App::elastic(&format!(
            "limits.l = {{ match = {{ {fields} }}, rate = '0/s' }}"
        ));
        for (requests, verdict) in [(matching, "l rate_limited"), (others, OK)] {
            for request in *requests {
                let reply = app.send(*request).await;
                assert_eq!(reply.verdict, verdict, "{fields}: {request}");
            }
        }
    }
}

#[tokio::test]
async fn no_spelling_of_a_path_gets_round_a_limit_or_earns_a_new_allowance() {
    let spellings = [
        "/logs/_search",
        "/logs/_search/",
        "//logs///_search",
        "/%6cogs/%5Fsearch",
        "/logs%2F_search",
        "/./logs/./_search",
        "/other/../logs/_search",
        "/other/%2e%2E/logs/_search",
        "/logs/_search?x=/other",
        "http://example.com/logs/_search",
    ];
    for selector in [
        "match.path = '/logs/_search'",
        "match.path = '/{name}/_search', per = 'path:name'",
        "match.path_regex = '/(?<name>[a-z]+)/_search', per = 'path:name'",
        "match = { action = 'search', index = 'logs' }, per = 'index'",
    ] {
        for spelling in spellings {
            let app = App::elastic(&format!("limits.l = {{ {selector}, rate = '1/day' }}"));
            let first = app.send(&*format!("GET {spelling}")).await.verdict;
            let second = app.send("GET /logs/_search").await.verdict;
            let expected = [OK, "l rate_limited"];
            assert_eq!([first, second], expected, "{selector}: {spelling}");
        }
    }
}

#[tokio::test]
async fn each_engine_tells_a_search_by_post_from_a_write() {
    #[rustfmt::skip]
    let engines = [
        ("opensearch", "POST /a/_search", "POST /a/_doc"),
        ("meilisearch", "POST /indexes/a/search", "POST /indexes/a/documents"),
        ("qdrant", "POST /collections/a/points/query", "PUT /collections/a/points"),
        ("algolia", "POST /1/indexes/a/query", "POST /1/indexes/a"),
    ];
    for (engine, search, write) in engines {
        let app = App::new(&format!(
            "engine = '{engine}'
            limits.reads = {{ match = {{ action = 'search', index = 'a' }}, rate = '0/s' }}
            limits.writes = {{ match = {{ action = 'write', index = 'a' }}, rate = '0/s' }}"
        ));
        app.expect(&[(search, "reads"), (write, "writes")]).await;
    }
}

#[tokio::test]
async fn what_is_disabled_limits_nothing() {
    for toml in [
        "limits.l = { rate = '0/s', enabled = false }",
        "enabled = false\nlimits.l.rate = '0/s'\nclients.deny = '192.0.2.1'",
    ] {
        App::new(toml).expect(&[("GET /", OK)]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn head_and_path_parameters_do_not_escape_a_limit() {
    let app = App::new(
        "clients.exempt_paths = '/health/*'
        limits.report = { match = { method = 'GET', path = '/a/report' }, rate = '1/day' }",
    );
    app.expect(&[
        ("GET /a/report", OK),
        ("HEAD /a/report", "report"),
        ("GET /a/report;x=1", "report"),
        ("GET /a;jsessionid=1/report;", "report"),
        ("GET /health/..;/a/report", "report"),
        ("GET /a/report%3Bx", OK),
        ("POST /a/report", OK),
    ])
    .await;
}
