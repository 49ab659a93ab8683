use std::io::Write;

use flate2::{Compression, write::GzEncoder};
use tower_weir::policy::{Policy, PolicyLayer};

use crate::harness::{Call, Target, allowance, get, post, until};

on_every_target!(
    every_section_applies,
    a_counted_body_is_passed_on_byte_for_byte,
    a_counted_body_is_refused_by_its_count,
    a_slot_lasts_as_long_as_the_stream_and_through_a_change,
);

const POLICY: &str = r#"
    engine = "elasticsearch"
    max_counted_body = "1MiB"
    response = { format = "json" }
    clients = { deny = "127.0.0.8", exempt = "127.0.0.9", exempt_paths = ["/health"] }

    [limits.queries]
    match = { action = "search" }
    per = "api_key"
    rate = "1/day"

    [limits.imports]
    match = { action = "write" }
    per = "index"
    operations = "1/day"
    operations_burst = 9000
    max_operations = 3000

    [limits.streams]
    match = { path = "/stream" }
    concurrency = 1
"#;

fn layer() -> PolicyLayer {
    PolicyLayer::new(Policy::from_toml(POLICY).unwrap()).unwrap()
}

fn bulk_text(index: &str, documents: usize) -> Vec<u8> {
    let action = format!(r#"{{"index":{{"_index":"{index}"}}}}"#);
    let pair = |n| format!("{action}\r\n{{\"n\":{n}, \"text\":\"{:é<40}\"}}\n", "");
    String::from_iter((0..documents).map(pair)).into_bytes()
}

fn bulk(body: impl Into<bytes::Bytes>) -> Call {
    post("/_bulk", 0)
        .header("content-type", "application/x-ndjson")
        .body(body)
}

async fn every_section_applies(on: Target) {
    let policy = layer();
    let later = allowance(0).exempt_if(|head| head.path() != "/closed");
    let server = on.serve(&[&policy, &later]);
    let search = |key| get("/books/_search").header("x-api-key", key);
    let rows = [
        (search("a"), "200"),
        (search("a"), "429 rate_limited"),
        (search("b"), "200"),
        (search("c").by(8), "403 address_denied"),
        (search("a").by(9), "200"),
        (get("/closed").by(9), "200"),
    ];
    server.expect(rows).await;
    policy.handle().block().set_enabled(true);
    server
        .expect([(search("c"), "503 blocked"), (get("/health"), "200")])
        .await;
}

async fn a_counted_body_is_passed_on_byte_for_byte(on: Target) {
    let server = on.serve(&[&layer()]);
    let text = bulk_text("books", 3_000);
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(&text).unwrap();
    let gzip = encoder.finish().unwrap();
    let rows = [
        (bulk(text.clone()), &text),
        (bulk(text.clone()).chunked(), &text),
        (bulk(gzip.clone()).header("content-encoding", "gzip"), &gzip),
    ];
    for (call, sent) in rows {
        let reply = server.send(call).await;
        assert!(reply.body == sent, "{}", reply.verdict());
    }
    // Those three took exactly the burst.
    let one = |index| bulk(bulk_text(index, 1));
    server
        .expect([(one("books"), "429 rate_limited"), (one("films"), "200")])
        .await;
}

async fn a_counted_body_is_refused_by_its_count(on: Target) {
    let too_many = bulk_text("books", 3_001);
    let rows = [
        (bulk(too_many), "413 too_many_operations"),
        (bulk("not json\n{}\n").chunked(), "400 malformed_body"),
        (post("/_bulk", 2 << 20).stalled(), "413 body_too_large"),
    ];
    on.serve(&[&layer()]).expect(rows).await;
}

async fn a_slot_lasts_as_long_as_the_stream_and_through_a_change(on: Target) {
    let policy = layer();
    let server = on.serve(&[&policy]);
    let _stream = server.open(get("/stream")).await;
    let changed = Policy::from_toml(&POLICY.replace("9000", "8000")).unwrap();
    policy.handle().set_policy(changed).unwrap();
    server.expect([(get("/stream"), "429 queue_full")]).await;
    server.end_stream();
    until(|| policy.handle().stats().limits["streams"].in_flight == 0).await;
}
