//! What a request costs, and that a refused one costs nothing.

use tokio::time::sleep;
use tower::{ServiceBuilder, ServiceExt};
use tower_weir::{Quota, RateLimitLayer};

use crate::harness::{App, IntoRequest, OK, bulk, layer, ms};

#[tokio::test(start_paused = true)]
async fn each_measure_admits_its_share_and_no_more() {
    #[rustfmt::skip]
    let cases: &[(&str, &[(&str, &str)])] = &[
        ("rate = '2/s'", &[("POST /a/_bulk bulk=index*9", OK), ("GET /", OK), ("GET /", "l rate_limited")]),
        ("rate = '9/s', burst = 1", &[("GET /", OK), ("GET /", "l rate_limited")]),
        ("operations = '5/s'", &[("POST /a/_bulk bulk=index*4", OK), ("GET /a,b/_search", OK), ("GET /", "l rate_limited")]),
        (
            "operations = '1/s', operations_burst = 5",
            &[("POST /a/_bulk bulk=index*6", "l cost_exceeds_burst"), ("POST /a/_bulk bulk=index*5", OK)],
        ),
        ("throughput = '1kB/s'", &[("PUT /a bytes=1000", OK), ("GET /", OK), ("PUT /a bytes=1", "l rate_limited")]),
        (
            "throughput = '1B/s', throughput_burst = '1KiB'",
            &[("PUT /a bytes=1025", "l cost_exceeds_burst"), ("PUT /a bytes=1024", OK)],
        ),
        ("max_body = 10", &[("PUT /a bytes=10", OK), ("PUT /a bytes=11", "l body_too_large")]),
        (
            "max_operations = 3, per = 'index'",
            &[("POST /a/_bulk bulk=index*3", OK), ("POST /a/_bulk bulk=index*2,delete:b*2", "l too_many_operations")],
        ),
        ("concurrency = 0", &[("GET /", "l queue_full")]),
    ];
    for (measure, steps) in cases {
        let app = App::elastic(&format!("limits.l = {{ {measure} }}"));
        app.expect(steps).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_bucket_refills_at_its_rate() {
    let app = App::new("limits.l.rate = '1/50ms'");
    app.expect(&[("GET /", OK)]).await;
    sleep(ms(49)).await;
    app.expect(&[("GET /", "l")]).await;
    sleep(ms(1)).await;
    app.expect(&[("GET /", OK), ("GET /", "l")]).await;
}

#[tokio::test]
async fn operations_are_in_flight_until_the_response_ends() {
    let app = App::elastic("limits.l.concurrent_operations = 5");
    let streaming = app.hold("POST /a/_bulk bulk=index*3").await;
    app.expect(&[
        ("POST /a/_bulk bulk=index*3", "l queue_full"),
        ("POST /a/_bulk bulk=index*2", OK),
        ("POST /a/_bulk bulk=index*6", "l cost_exceeds_burst"),
    ])
    .await;
    drop(streaming);
    app.expect(&[("POST /a/_bulk bulk=index*5", OK)]).await;
}

#[tokio::test]
async fn a_bulk_request_is_charged_by_index_and_action_or_not_at_all() {
    let app = App::elastic(
        "limits.writes = { match.action = 'write', per = 'index', operations = '3/day' }
        limits.deletes = { match.action = 'delete', operations = '2/day' }",
    );
    app.expect(&[
        ("POST /a/_bulk bulk=index*2,create:b,delete,update*9", OK),
        ("POST /a/_bulk bulk=index*2,index:b,delete", "writes"),
        ("POST /a/_bulk bulk=index,index:b,delete:c*2", "deletes"),
        ("POST /a/_bulk bulk=index,index:b*2,delete:c", OK),
        ("PUT /a/_doc/1", "writes"),
        ("PUT /b/_doc/1", "writes"),
        ("DELETE /z/_doc/1", "deletes"),
    ])
    .await;
}

#[tokio::test]
async fn an_index_pays_for_its_own_bytes_of_a_bulk_request() {
    let app = App::elastic("limits.l = { match.index = 'a', throughput = '1MB/s' }");
    let request = "POST /_bulk bulk=index:a*2,index:b*50,delete:a";
    app.expect(&[(request, OK)]).await;
    let own = bulk("index:a*2,delete:a").len();
    assert_eq!(app.stats("l").bytes, own as u64);
}

#[tokio::test]
async fn each_engines_batches_are_counted() {
    #[rustfmt::skip]
    let batches = [
        ("elasticsearch", "POST /_msearch", "{\"index\":\"a\"}\n{}\n{\"index\":[\"a\",\"b\"]}\n{}\n"),
        ("meilisearch", "POST /multi-search", r#"{"queries":[{"indexUid":"a"},{"indexUid":"b"},{"indexUid":"a"}]}"#),
        ("meilisearch", "POST /indexes/a/documents content-type=text/csv", "id\n1\n2\n"),
        ("qdrant", "PUT /collections/a/points", r#"{"points":[{"id":1},{"id":2}]}"#),
        ("algolia", "POST /1/indexes/*/queries", r#"{"requests":[{"indexName":"a"},{"indexName":"a"}]}"#),
    ];
    for (engine, head, body) in batches {
        let limit = "limits.l = { match.index = 'a', operations = '4/day' }";
        let app = App::new(&format!("engine = '{engine}'\n{limit}"));
        for verdict in [OK, OK, "l rate_limited"] {
            assert_eq!(app.send((head, body)).await.verdict, verdict, "{head}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_refusal_by_one_limit_costs_the_others_nothing() {
    let open = "rate = '1/day', operations = '1/day', throughput = '9B/day', concurrency = 1";
    for closed in [
        "rate = '0/s'",
        "throughput = '1B/s'",
        "max_body = 1",
        "max_operations = 0",
        "concurrency = 0",
        "concurrent_operations = 0, max_wait = '1s'",
    ] {
        let app = App::new(&format!(
            "[limits]\na = {{ {open} }}\nm = {{ match.path = '/m', {closed} }}\nz = {{ {open} }}"
        ));
        let (refused, other) = ("PUT /m bytes=9", "PUT / bytes=9");
        app.expect(&[(refused, "m"), (refused, "m"), (other, OK), (other, "a")])
            .await;
        assert_eq!([app.stats("a").admitted, app.stats("z").admitted], [1, 1]);
    }
}

#[tokio::test]
async fn a_refusal_by_a_layer_further_in_costs_the_policy_nothing() {
    let app = App::new("limits.l.rate = '1/day'");
    let stack = ServiceBuilder::new()
        .layer(app.layer.clone())
        .layer(RateLimitLayer::new(Quota::per_second(0)))
        .service(axum::Router::new());
    let response = stack.oneshot("GET /".into_request()).await.unwrap();
    assert_eq!(response.status(), 429);
    app.expect(&[("GET /", OK), ("GET /", "l")]).await;
}

#[tokio::test]
async fn a_request_that_can_never_pass_is_not_told_to_retry() {
    for (never, verdict) in [
        ("max_body = 1", "z body_too_large"),
        ("max_operations = 1", "z too_many_operations"),
    ] {
        let app = App::elastic(&format!(
            "limits.a.operations = '2/day'\nlimits.z = {{ match.method = 'PUT', {never} }}"
        ));
        app.expect(&[
            ("POST /a/_bulk bulk=index*2", OK),
            ("PUT /a/_bulk bulk=index*2", verdict),
        ])
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn watch_counts_what_it_would_refuse_and_neither_refuses_nor_delays() {
    for measure in [
        "rate = '0/s'",
        "operations = '1/s'",
        "throughput = '1B/s'",
        "concurrency = 0",
        "concurrent_operations = 1",
        "max_body = 1",
        "max_operations = 1",
    ] {
        let app = App::elastic(&format!("limits.l = {{ {measure}, watch = true }}"));
        app.expect(&[("POST /a/_bulk bulk=index*2", OK)]).await;
        let stats = app.stats("l");
        assert_eq!((stats.would_reject, stats.rejected), (1, 0), "{measure}");
    }
    let limit = "limits.l = { rate = '1/s', concurrency = 1, max_wait = '9s', watch = true }";
    let steps = [("GET / work=10", OK, 10); 3];
    App::new(limit).expect_together(&steps).await;
}

#[tokio::test]
async fn every_route_and_clone_shares_the_allowance() {
    let ok = || axum::routing::get(|| async {});
    let router = axum::Router::new().route("/a", ok()).route("/b", ok());
    let router = router.layer(layer("limits.l.rate = '2/day'"));
    for (request, status) in [("GET /a", 200), ("GET /b", 200), ("GET /a", 429)] {
        let response = router.clone().oneshot(request.into_request()).await;
        assert_eq!(response.unwrap().status(), status);
    }
}

#[tokio::test(start_paused = true)]
async fn a_refund_after_another_returns_no_more_than_its_own_cost() {
    let app = App::new(
        "limits.l = { rate = '1/s', burst = 2 }
        limits.slot = { match.path = '/slot', concurrency = 1, max_wait = '9s' }",
    );
    let _running = app.hold("GET /slot").await;
    sleep(ms(1_000)).await;
    let (first, second) = (app.start("GET /slot"), app.start("GET /slot"));
    first.abort();
    sleep(ms(1_000)).await;
    app.expect(&[("GET /", OK), ("GET /", OK)]).await;
    second.abort();
    sleep(ms(1)).await;
    // The first refund let the bucket fill up sooner, which the second cannot know.
    app.expect(&[("GET /", OK), ("GET /", "l")]).await;
}
