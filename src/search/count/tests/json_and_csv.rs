use super::{Request, post};
use crate::search::Engine::{Algolia, Meilisearch, Qdrant};

const DOCUMENTS: Request = post(Meilisearch, "/indexes/a/documents");
const MULTI_SEARCH: Request = post(Meilisearch, "/multi-search");
const UPSERT: Request = Request {
    method: "PUT",
    ..post(Qdrant, "/collections/a/points")
};

#[test]
fn meilisearch_json_and_ndjson() {
    DOCUMENTS.assert_counts(
        "\u{feff}[{\"a\":[{},-1.5e+3]},{\"b\":\"\\\"},{\\\\\"}]",
        "a Write 2",
    );
    DOCUMENTS.assert_counts("[]", "a Write 1");
    DOCUMENTS.assert_counts(r#"{"a":[{},{}]}"#, "a Write 1");
    Request {
        method: "PUT",
        content_type: "application/x-ndjson",
        ..DOCUMENTS
    }
    .assert_counts("{}{}\n\n{\n}", "a Update 3");
    post(Meilisearch, "/indexes/a/documents/delete-batch")
        .assert_counts(r#"[1,"2",3]"#, "a Delete 3");
    MULTI_SEARCH.assert_counts(
        r#"{"federation":{},"queri\u0065s":[{"q":"x","index\u0055id":"\u0061"},{"indexUid":"b"},{"indexUid":"a"},{}]}"#,
        "* Search 1, a Search 2, b Search 1",
    );
}

#[test]
fn meilisearch_csv() {
    let csv = Request {
        content_type: "Text/CSV; charset=utf-8",
        ..DOCUMENTS
    };
    csv.assert_counts("id,t\r\n1,\"x\n\"\"y\"\r\n\r\n2,5\" nail\r3,z", "a Write 3");
    csv.assert_counts("id,t\n", "a Write 1");
    csv.assert_counts("\u{feff}\"i\nd\"\n1\n2\n", "a Write 2");
    Request {
        target: "/indexes/a/documents?csvDelimiter=%3B",
        ..csv
    }
    .assert_counts("id;t\n1;x,\"\n2;\"y\nz\"\n3;z\n", "a Write 3");
}

#[test]
fn qdrant_batches() {
    UPSERT.assert_counts(
        r#"{"points":[{"id":1,"payload":{"points":[1,2]}},{"id":2}]}"#,
        "a Write 2",
    );
    UPSERT.assert_counts(
        r#"{"batch":{"vectors":[[1],[2],[3]],"ids":[1,2,3]}}"#,
        "a Write 3",
    );
    UPSERT.assert_counts(r#"{"points":[{}],"points":[{},{}]}"#, "a Write 3");
    let delete = post(Qdrant, "/collections/a/points/delete");
    delete.assert_counts(r#"{"points":[1,2]}"#, "a Delete 2");
    delete.assert_counts(r#"{"filter":{"must":[{},{}]}}"#, "a Delete 1");
    post(Qdrant, "/collections/a/points/payload")
        .assert_counts(r#"{"points":[1,2]}"#, "a Update 2");
    post(Qdrant, "/collections/a/points/query/batch")
        .assert_counts(r#"{"searches":[{},{}]}"#, "a Search 2");
    post(Qdrant, "/collections/a/points/batch").assert_counts(
        r#"{"operations":[{"upsert":{"batch":{"ids":[1,2]}}},{"delete":{"filter":{}}},
            {"set_payload":{"points":null}},{"delete_vectors":{"points":[1,2,3]}}]}"#,
        "a Write 2, a Delete 1, a Update 4",
    );
}

#[test]
fn algolia_batches() {
    let body = r#"{"requests":[
        {"body":{"action":"clear","indexName":"c"},"action":"addObject","indexName":"a"},
        {"action":"partialUpdateObject","indexName":"a"},
        {"indexName":"b","action":"deleteObject"},{"indexName":"b","action":"delete"}]}"#;
    post(Algolia, "/1/indexes/*/batch")
        .assert_counts(body, "a Write 1, a Update 1, b Delete 1, b Manage 1");
    post(Algolia, "/1/indexes/u/batch")
        .assert_counts(body, "u Write 1, u Update 1, u Delete 1, u Manage 1");
    Request {
        content_type: "text/plain",
        ..post(Algolia, "/1/indexes/*/queries")
    }
    .assert_counts(
        r#"{"requests":[{"indexName":"a"},{"indexName":"a"}]}"#,
        "a Search 2",
    );
}

#[test]
fn an_item_is_charged_its_own_bytes() {
    let first = format!(
        r#"{{"queries":[{{"indexUid":"a","q":"{}"}}"#,
        "x".repeat(5000)
    );
    let second = r#",{"indexUid":"b"}]}"#;
    let tallies = MULTI_SEARCH.count(format!("{first}{second}")).unwrap();
    assert_eq!(
        [tallies[0].bytes, tallies[1].bytes],
        [first.len() as u64, second.len() as u64]
    );
}

#[test]
fn an_overlong_name_is_the_wildcard() {
    for length in [513, 5000] {
        let body = format!(r#"{{"queries":[{{"indexUid":"{}"}}]}}"#, "x".repeat(length));
        MULTI_SEARCH.assert_counts(&body, "* Search 1");
    }
}

#[test]
fn doubtful_json_is_refused_by_line() {
    for body in [
        "[{},]",
        "[{}{}]",
        "[{]}",
        "[{\"a\" 1}]",
        "[/**/]",
        "]",
        "[secret]",
        "[\0{\0",
    ] {
        DOCUMENTS.assert_malformed(format!("\n{body}"), "line 2: expected strict JSON");
    }
    DOCUMENTS.assert_malformed(b"\xEF\xBB", "line 1: expected strict JSON");
    DOCUMENTS.assert_malformed("[{\"secret", "cut short");
    DOCUMENTS.assert_counts(&("[".repeat(256) + &"]".repeat(256)), "a Write 1");
    DOCUMENTS.assert_malformed("[".repeat(257), "nested more than 256");
    UPSERT.assert_malformed("[[{},{}]]", "expected an object");
    UPSERT.assert_malformed(r#"{"batch":[[1,2],[]]}"#, "expected an object");
    UPSERT.assert_malformed(r#"{"points":{}}"#, "expected an array");
    MULTI_SEARCH.assert_malformed(
        r#"{"queries":[{"indexUid":"a","indexUid":"secret"}]}"#,
        "once each",
    );
}
