//! The body cap, and the limits on bytes.

use std::time::Instant;

use tower_weir::{BodyLimitLayer, DownloadLayer, Quota, ThroughputLayer};

use crate::harness::{SHORT, Target, get, post};

on_every_target!(
    the_cap_is_exact_however_the_body_is_framed,
    the_refusal_replaces_what_is_made_of_the_read_failure,
    a_declared_length_is_refused_before_the_body_comes,
    declared_bytes_are_charged_up_front,
    an_undeclared_body_is_slowed_and_arrives_whole,
    a_response_is_slowed_and_keeps_its_length,
);

const TOO_LARGE: &str = "413 body_too_large";

async fn the_cap_is_exact_however_the_body_is_framed(on: Target) {
    let rows = [
        (get("/echo"), "200"),
        (post("/echo", 1024), "200"),
        (post("/echo", 1025), TOO_LARGE),
        (post("/echo", 1024).chunked(), "200"),
        (post("/echo", 1025).chunked(), TOO_LARGE),
        (post("/echo", 1025).method("GET"), TOO_LARGE),
    ];
    let server = on.serve(&[&BodyLimitLayer::new(1024)]);
    server.expect(rows).await;
    // On HTTP/1.1, the client would leave this body out.
    if on.version == http::Version::HTTP_2 {
        let undeclared_get = post("/echo", 1025).method("GET").chunked();
        server.expect([(undeclared_get, TOO_LARGE)]).await;
    }
}

async fn the_refusal_replaces_what_is_made_of_the_read_failure(on: Target) {
    let (loose, tight) = (BodyLimitLayer::new(1 << 20), BodyLimitLayer::new(1024));
    let paths = ["/echo", "/handler-error", "/middleware-error"];
    for (outer, inner) in [(&loose, &tight), (&tight, &loose)] {
        let rows = paths.map(|path| (post(path, 1025).chunked(), TOO_LARGE));
        on.serve(&[outer, inner]).expect(rows).await;
    }
}

async fn a_declared_length_is_refused_before_the_body_comes(on: Target) {
    let server = on.serve(&[&BodyLimitLayer::new(1024)]);
    server
        .expect([(post("/echo", 1025).stalled(), TOO_LARGE)])
        .await;
}

async fn declared_bytes_are_charged_up_front(on: Target) {
    let limit = ThroughputLayer::new(Quota::per_day(1).burst(1_000));
    let rows = [
        (post("/echo", 1_001), "413 cost_exceeds_burst"),
        (post("/echo", 800), "200"),
        (post("/echo", 201), "429 rate_limited"),
        (post("/echo", 200), "200"),
        (get("/"), "200"),
    ];
    on.serve(&[&limit]).expect(rows).await;
    assert_eq!(limit.handle().stats().bytes, 1_000);
}

async fn an_undeclared_body_is_slowed_and_arrives_whole(on: Target) {
    let limit = ThroughputLayer::new(Quota::new(2_000, SHORT));
    let server = on.serve(&[&limit]);
    let body: Vec<u8> = (0..10_000).map(|n| (n % 251) as u8).collect();
    let start = Instant::now();
    let reply = server
        .send(post("/echo", 0).body(body.clone()).chunked())
        .await;
    assert!(reply.body == body, "{}", reply.verdict());
    assert!(start.elapsed() >= 3 * SHORT, "it was not slowed");
    assert_eq!(limit.handle().stats().bytes, 10_000);
}

async fn a_response_is_slowed_and_keeps_its_length(on: Target) {
    let limit = DownloadLayer::new(Quota::per_second(200_000).burst(20_000));
    let (server, start) = (on.serve(&[&limit]), Instant::now());
    let reply = server.send(post("/echo", 100_000)).await;
    assert_eq!(
        (reply.body.len(), reply.header("content-length")),
        (100_000, Some("100000"))
    );
    assert!(start.elapsed().as_millis() >= 390);
}
