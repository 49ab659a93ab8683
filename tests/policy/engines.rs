//! Requests are read as the policy's engine reads them.

use crate::harness::*;

/// `{"points":[{"id":1},…]}` with 1,000 points, from the reference encoders.
const POINTS_BR: &str =
    "1b3323f09d07b68d6deb43947a96351b598aecf5a50e595ab17455cc564a42c981c54049b9d81a00cc611c";
const POINTS_ZSTD: &str =
    "28b52ffd0468f50000b07b22706f696e7473223a5b7b226964223a317d2c5d7d01003606f9c20415dc5e4b";
/// 64 MiB of spaces in brackets.
const BOMB_BR: &str = "cfffff7f00a440b6e2b24070efffe3ffff3f001200715800baf7fffcffff074002200e0b40f7fe9fffffff004800c46101e8deff230020205d03";
/// `{}`, with a window of 1 GiB.
const HUGE_WINDOW_BR: &str = "111e0200027b7d03";
const HUGE_WINDOW_ZSTD: &str = "28b52ffd00a01100007b7d";
const SKIPPABLE_ZSTD: &str = "502a4d1802000000ffff";

fn hex(text: &str) -> Vec<u8> {
    let byte = |at| u8::from_str_radix(&text[at..at + 2], 16).unwrap();
    (0..text.len()).step_by(2).map(byte).collect()
}

/// With a limit named after each action, which admits all.
fn by_action(engine: &str) -> App {
    let limit =
        |action| format!("limits.{action} = {{ match.action = '{action}', rate = '99/s' }}");
    let actions = ["search", "write", "update", "delete", "manage", "other"];
    App::new(&format!(
        "engine = '{engine}'\n{}",
        actions.map(limit).join("\n")
    ))
}

/// Whether the request has exactly this many operations on the index.
async fn has_operations(engine: &str, index: &str, head: &str, body: &[u8], count: u64) -> bool {
    let mut verdicts = Vec::new();
    for burst in [count, count - 1] {
        let app = App::new(&format!(
            "engine = '{engine}'\nlimits.l = {{ match.index = '{index}', operations = '{burst}/day' }}"
        ));
        let reply = app.send((head, chunked(body, 7))).await;
        assert!(reply.verdict != OK || reply.body == body);
        verdicts.push(reply.verdict);
    }
    verdicts[0] == OK && verdicts[1] != OK
}

#[tokio::test]
async fn an_escaped_slash_adds_no_action() {
    #[rustfmt::skip]
    let cases = [
        ("elasticsearch", "POST /%3Clogs-%7Bnow%2Fd-1d%7D%3E%2C%3Clogs-%7Bnow%2Fd%7D%3E/_search", "search"),
        ("elasticsearch", "PUT /%3Clogs-%7Bnow%2fd%7D-1%3E", "manage"),
        ("opensearch", "GET /%3Clogs-%7Bnow%2Fd%7D%3E", "other"),
        ("opensearch", "POST /a/_doc/x%2F_update", "write"),
        ("algolia", "PUT /1/indexes/books/shop%2F42", "write"),
        ("algolia", "DELETE /1/indexes/books/shop%2F42;x", "delete"),
        ("algolia", "POST /1/indexes/eu%2Fbooks/query", "search"),
        ("meilisearch", "DELETE /indexes/a/documents/..%2F..%2Fb", "delete"),
        ("qdrant", "PUT /collections/a/index/..%2Fpoints", "manage"),
        ("typesense", "GET /collections/eu%2Fbooks/documents/search", "search"),
    ];
    for (engine, request, action) in cases {
        assert_eq!(
            by_action(engine).applied(request).await,
            [action],
            "{request}"
        );
    }
}

#[tokio::test]
async fn an_escaped_slash_adds_no_index_and_still_meets_a_path_pattern() {
    let app = App::new(
        "engine = 'algolia'
        limits.eu = { match.index = 'eu', rate = '0/s' }
        limits.path = { match.path = '/1/indexes/us/books/query', rate = '0/s' }",
    );
    app.expect(&[
        ("POST /1/indexes/eu%2Fbooks/query", OK),
        ("POST /1/indexes/us%2Fbooks/query", "path"),
    ])
    .await;
}

#[tokio::test]
async fn brotli_and_zstd_bodies_are_counted_and_passed_on_as_sent() {
    let twice = [POINTS_ZSTD, SKIPPABLE_ZSTD, POINTS_ZSTD].concat();
    for (encoding, body, count) in [
        ("br", POINTS_BR, 1000),
        ("zstd", POINTS_ZSTD, 1000),
        ("ZSTD", &twice, 2000),
    ] {
        let head = format!("PUT /collections/a/points content-encoding={encoding}");
        assert!(
            has_operations("qdrant", "a", &head, &hex(body), count).await,
            "{encoding}"
        );
    }
}

#[tokio::test]
async fn brotli_and_zstd_are_bounded_and_must_be_whole() {
    // Each block repeats a space 128 Ki times, and none is the last.
    let bomb_zstd = "28b52ffd0068".to_owned() + &"02001020".repeat(1000);
    let (many_frames, cut) = (SKIPPABLE_ZSTD.repeat(65_537), |body: &'static str| {
        &body[..40]
    });
    for (encoding, body, expected) in [
        ("br", BOMB_BR, "at most 1000000 bytes"),
        ("zstd", &bomb_zstd, "at most 1000000 bytes"),
        ("br", HUGE_WINDOW_BR, "corrupt"),
        ("zstd", HUGE_WINDOW_ZSTD, "window is over 16 MiB"),
        ("zstd", &many_frames, "more than 65536 zstd frames"),
        ("br", cut(POINTS_BR), "cut short"),
        ("zstd", cut(POINTS_ZSTD), "cut short"),
        ("br", &format!("{POINTS_BR}00"), "other data"),
        ("zstd", &format!("{POINTS_ZSTD}00"), "other data"),
    ] {
        let app = App::new(
            "engine = 'meilisearch'\nmax_counted_body = 1000000\nlimits.l.operations = '9999/s'",
        );
        let head = format!("POST /indexes/a/documents content-encoding={encoding}");
        let reply = app.send((&*head, hex(body))).await;
        let text = String::from_utf8_lossy(&reply.body);
        assert!(text.contains(expected), "{encoding}, {expected}: {text}");
    }
}

#[tokio::test]
async fn a_typesense_import_is_counted_by_its_lines() {
    let head = "POST /collections/a/documents/import";
    let body = b"{\"id\":\"1\"}\n\n \r\nnot JSON\r\n{\"id\":\"2\"}";
    assert!(has_operations("typesense", "a", head, body, 3).await);
    // The server may take either name.
    let renamed = format!("{head}?collection=b");
    assert!(has_operations("typesense", "a", &renamed, body, 3).await);
    assert!(has_operations("typesense", "b", &renamed, body, 3).await);

    let gzipped = format!("{head} content-encoding=gzip");
    assert!(has_operations("typesense", "a", &gzipped, &gzip(body), 3).await);
    let app = App::new("engine = 'typesense'\nlimits.l.operations = '99/s'");
    assert_eq!(
        app.send((head, gzip(body))).await.verdict,
        "l malformed_body"
    );
}

#[tokio::test]
async fn documents_that_only_a_server_with_no_decoder_sees_are_counted() {
    let documents = b"\n{\"id\":\"1\"}\n { \"id\":\"2\"}\n{}\n";
    let length = (documents.len() as u32).to_le_bytes();
    let skipped = [&hex("502a4d18"), &length[..], documents].concat();
    let head = "POST /collections/a/documents/import content-encoding=zstd";
    assert!(has_operations("typesense", "a", head, &skipped, 3).await);
}

#[tokio::test]
async fn a_typesense_multi_search_is_counted_by_collection() {
    let body = br#"{"searches":[{"collection":"b"},{"collection":"a"},{"collection":"b"},{}]}"#;
    let named = "POST /multi_search?collection=a";
    assert!(has_operations("typesense", "b", named, body, 2).await);
    // Version 0.24 runs all four on `a`.
    assert!(has_operations("typesense", "a", named, body, 4).await);
    let body = br#"{"searches":[{"collection":"b"},{"collection":"a"},{"collection":"b"}]}"#;
    assert!(has_operations("typesense", "a", "POST /multi_search", body, 1).await);
}

#[tokio::test]
async fn a_typesense_key_is_one_key_wherever_it_is_and_a_refusal_is_a_message() {
    let app = App::new("engine = 'typesense'\nlimits.l = { per = 'api_key', rate = '1/day' }");
    app.expect(&[
        ("GET /?x-typesense-api-key=a%2B", OK),
        ("GET /?q=1&X-TYPESENSE-API-KEY=b", OK),
        ("GET /?x%2Dtypesense-api-key=c", OK),
        ("GET /", OK),
        ("GET / x-typesense-api-key=a+", "l"),
        ("GET / x-api-key=new x-typesense-api-key=a+", "l"),
        (
            "GET /?x-typesense-api-key=b&x-algolia-api-key=new x-api-key=new",
            "l",
        ),
        ("GET /?x-typesense-api-key=new&x-typesense-api-key=b", "l"),
    ])
    .await;
    let body: serde_json::Value = serde_json::from_slice(&app.send("GET /").await.body).unwrap();
    assert_eq!(
        Vec::from_iter(body.as_object().unwrap().keys()),
        ["message"]
    );
}
