//! When a body is read, and what the service gets of it.

use axum::body::Body;
use futures_util::stream;
use http::Response;
use tower::{BoxError, Layer, ServiceExt, service_fn};

use crate::harness::{App, IntoRequest, OK, bulk, chunked, gzip, stalled};

#[tokio::test(start_paused = true)]
async fn a_body_is_read_first_only_if_a_matching_limit_needs_it() {
    #[rustfmt::skip]
    let cases = [
        ("operations = '9/s'", "POST /a/_bulk", true),
        ("max_operations = 9", "POST /a/_bulk", true),
        ("concurrent_operations = 9", "POST /a/_msearch", true),
        ("rate = '9/s', per = 'index'", "POST /a/_bulk", true),
        ("rate = '9/s', match.index = 'b'", "POST /a/_bulk", true),
        ("rate = '9/s', match.action = 'delete'", "POST /a/_bulk", true),
        ("rate = '9/s', throughput = '1MB/s', max_body = '1MB', concurrency = 9", "POST /a/_bulk", false),
        ("rate = '9/s', match.action = ['write', 'update', 'delete']", "POST /a/_bulk", false),
        ("operations = '9/s', match.action = 'search'", "POST /a/_bulk", false),
        ("operations = '9/s', match.method = 'PUT'", "POST /a/_bulk", false),
        ("operations = '9/s', enabled = false", "POST /a/_bulk", false),
        ("operations = '9/s', per = 'index'", "POST /a/_doc", false),
        ("operations = '9/s'", "POST /a/_bulk ip=192.0.2.9", false),
    ];
    for (limit, head, is_read) in cases {
        let app = App::elastic(&format!(
            "clients.exempt = '192.0.2.9'\nlimits.l = {{ {limit} }}"
        ));
        let ignores_the_body = service_fn(async |_| Ok::<_, BoxError>(Response::new(())));
        let request = (head, stalled("")).into_request();
        let response = app.layer.layer(ignores_the_body).oneshot(request).await;
        let status = if is_read { 408 } else { 200 };
        assert_eq!(response.unwrap().status(), status, "{limit}: {head}");
    }
}

#[tokio::test]
async fn a_counted_body_is_passed_on_byte_for_byte() {
    let large = format!(
        "{{\"index\":{{}}}}\r\n{{\"a\":\"{}\"}}\r\n\n",
        "é".repeat(300_000)
    );
    let text = large + &bulk("delete*2");
    let bodies = [
        ("POST /a/_bulk", text.clone().into_bytes()),
        ("POST /a/_bulk content-encoding=gzip", gzip(&text)),
    ];
    for (head, sent) in bodies {
        let whole = Body::from(sent.clone());
        for body in [whole, chunked(&sent, 7), chunked(&sent, 300_000)] {
            let app = App::elastic("limits.l.operations = '4/day'");
            assert!(app.send((head, body)).await.body == sent, "{head}");
            app.expect(&[("GET /", OK), ("GET /", "l")]).await;
        }
    }
}

#[tokio::test]
async fn a_body_that_cannot_be_counted_is_refused_unless_the_limit_only_watches() {
    let bomb = gzip(format!("{{\"index\":{{}}}}\n{}\n", " ".repeat(2 << 20)));
    assert!(bomb.len() < 10_000);
    let (plain, zipped) = ("POST /a/_bulk", "POST /a/_bulk content-encoding=gzip");
    let cases = [
        (
            plain,
            (bulk("index") + "nonsense\n{}\n").into(),
            "l malformed_body",
        ),
        (plain, bulk("index*1000").into(), "l body_too_large"),
        (zipped, bomb, "l body_too_large"),
        (zipped, gzip(bulk("index"))[..20].into(), "l malformed_body"),
        (
            "POST /a/_bulk content-encoding=compress",
            b"\x0b".into(),
            "l malformed_body",
        ),
    ];
    for (head, sent, refusal) in cases {
        for (watch, verdict) in [(false, refusal), (true, OK)] {
            for (is_declared, body) in [
                (true, Body::from(sent.clone())),
                (false, chunked(&sent, 10)),
            ] {
                let app = App::elastic(&format!(
                    "max_counted_body = 10000
                    limits.l = {{ operations = '9999/s', watch = {watch} }}
                    limits.total.rate = '1/day'"
                ));
                let reply = app.send((head, body)).await;
                assert_eq!(reply.verdict, verdict);
                assert_eq!(reply.body == sent, watch);
                assert_eq!(app.stats("l").would_reject, u64::from(watch));
                // Only what is refused unread costs nothing.
                let is_too_long = sent.len() > 10_000 && is_declared;
                let is_free = !watch && (is_too_long || head.ends_with("=compress"));
                app.expect(&[("GET /", if is_free { OK } else { "total" })])
                    .await;
            }
        }
    }
}

#[tokio::test]
async fn a_malformed_body_is_refused_with_its_line_and_none_of_its_text() {
    let app = App::elastic("limits.l.operations = '9/s'");
    let reply = app
        .send(("POST /a/_bulk", bulk("index") + "secret\n"))
        .await;
    let text = String::from_utf8_lossy(&reply.body);
    assert!(
        text.contains("line 3") && !text.contains("secret"),
        "{text}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_request_that_its_head_condemns_is_refused_unread() {
    for (limit, verdict) in [
        ("rate = '0/s'", "l rate_limited"),
        ("max_body = 9", "l body_too_large"),
    ] {
        let app = App::elastic(&format!(
            "limits.count.operations = '9/s'\nlimits.l.{limit}"
        ));
        let reply = app
            .send(("POST /a/_bulk content-length=10", stalled("")))
            .await;
        assert_eq!((&*reply.verdict, reply.millis), (verdict, 0));
    }
}

#[tokio::test]
async fn max_body_holds_with_no_declared_length() {
    let sent = bulk("index*10");
    for counted in ["", ", operations = '99/s'", ", per = 'index'"] {
        for (max, verdict) in [(sent.len(), OK), (sent.len() - 1, "l body_too_large")] {
            let app = App::elastic(&format!("limits.l = {{ max_body = {max}{counted} }}"));
            let reply = app.send(("POST /a/_bulk", chunked(&sent, 16))).await;
            assert_eq!(reply.verdict, verdict, "{counted}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_with_no_declared_length_is_paced() {
    let app = App::new("limits.l.throughput = '1000B/s'");
    let reply = app.send(("PUT /", chunked([7; 4_000], 500))).await;
    assert_eq!((reply.body.len(), reply.millis), (4_000, 3_000));
}

#[tokio::test]
async fn an_upload_that_breaks_off_never_looks_whole_to_the_service() {
    let app = App::elastic("limits.l.operations = '9/s'");
    let chunks = stream::iter([Ok(bulk("index")), Err(BoxError::from("reset"))]);
    let reply = app.send(("POST /a/_bulk", Body::from_stream(chunks))).await;
    assert_eq!(reply.body, "broken");
}

#[tokio::test(start_paused = true)]
async fn a_watching_limit_that_reads_a_body_leaves_its_pace_as_it_was() {
    let whole = bulk("index*250");
    let malformed = bulk("index*200") + &"x\n".repeat(400);
    for sent in [whole, malformed] {
        let app = App::elastic(
            "limits.l.throughput = '1000B/s'
            limits.trial = { per = 'index', throughput = '1MB/s', watch = true }",
        );
        let reply = app.send(("POST /a/_bulk", chunked(&sent, 500))).await;
        assert_eq!((&*reply.verdict, reply.millis), (OK, 3_000));
        assert!(reply.body == sent);
        assert_eq!(app.stats("l").bytes, 4_000);
        assert!(app.stats("trial").bytes <= 4_000);
    }
}
