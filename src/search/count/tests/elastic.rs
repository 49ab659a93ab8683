use super::{BULK, MSEARCH, Request};

#[test]
fn a_monitoring_bulk_is_counted_whatever_index_it_names() {
    let item = "{\"index\":{\"_index\":\"a\"}}\n{}\n";
    super::post(crate::search::Engine::Elasticsearch, "/_monitoring/bulk")
        .assert_counts(&item.repeat(3), ".monitoring-* Write 3");
}

#[test]
fn bulk_lines_pair_as_on_the_server() {
    for (body, expected) in [
        ("", "url Write 1"),
        ("\n \r\n", "url Write 1"),
        ("{\"index\":{}}\n{\"delete\":{}}\n", "url Write 1"),
        (
            "{\"create\":{}}\n\n\n{\"delete\":{}}",
            "url Write 1, url Delete 1",
        ),
        (
            "\u{feff}{\"update\":{}}\r\n{}\r\n\u{feff}{\"update\":{}}\r\n",
            "url Update 2",
        ),
    ] {
        BULK.assert_counts(body, expected);
    }
    Request {
        target: "/_bulk",
        ..BULK
    }
    .assert_counts("{\"delete\":{}}\n", "* Delete 1");
}

#[test]
fn the_index_of_an_action_is_parsed() {
    for (metadata, index) in [
        (r#"{"_\u0069ndex":"\u0061"}"#, "a"),
        (
            r#"{"x":{"_index":"b"},"_id":"\"_index\":\"c\"","_index":"a"}"#,
            "a",
        ),
        (r#"{"_index":null}"#, "url"),
        (r#"{"_index":12}"#, "12"),
        (r#"{"_index":true}"#, "true"),
        (r#"{"_index":1.50}"#, "*"),
        (r#"{"_index":"<a-{now/d}>"}"#, "a-*"),
    ] {
        BULK.assert_counts(
            &format!("{{\"index\":{metadata}}}\n{{}}\n"),
            &format!("{index} Write 1"),
        );
    }
}

#[test]
fn doubtful_actions_are_refused_by_line() {
    for line in [
        r#"{"secret":{}}"#,
        r#"{"index":"secret"}"#,
        r#"{"index":{"_index":"a","_inde\u0078":"secret"}}"#,
        r#"{"delete":{},"index":{}}"#,
        r#"{"delete":{}}{"delete":{}}"#,
        r#"/* secret */{"delete":{}}"#,
        r#"{"delete":{}"#,
        "{\0}\0",
        "{}",
    ] {
        BULK.assert_malformed(
            format!("{{\"index\":{{}}}}\n{{}}\n{line}"),
            "line 3: expected",
        );
    }
}

#[test]
fn header_length_and_index_count_are_bounded() {
    let long = "x".repeat(64 * 1024);
    BULK.assert_counts(
        &format!("{{\"index\":{{}}}}\n{long}{long}\n"),
        "url Write 1",
    );
    BULK.assert_malformed(
        format!("{{\"index\":{{\"_id\":\"{long}"),
        "line 1: an action or header",
    );
    let deletes = |count| -> String {
        (0..count)
            .map(|n| format!("{{\"delete\":{{\"_index\":{n}}}}}\n"))
            .collect()
    };
    assert_eq!(BULK.count(deletes(4096)).unwrap().len(), 4096);
    BULK.assert_malformed(deletes(4097), "line 4097: the body names more than 4096");
}

#[test]
fn searches_count_for_each_index_that_they_name() {
    for (body, expected) in [
        ("{}\n{}\n\n{}\n\n", "url Search 2"),
        (
            "\n{\"size\":1}\n{\"index\":\"a\"}\n{}",
            "a Search 1, url Search 1",
        ),
        (
            "{\"index\":\"a,b\"}\n{}\n{\"indices\":[\"b\",\"-c\"]}\n{}\n",
            "a Search 1, b Search 2",
        ),
        (
            "{\"index\":\"a\",\"indices\":\"b\"}\n{}\n",
            "a Search 1, b Search 1",
        ),
        (
            "{\"index\":[]}\n{}\n{\"index\":\"_all\"}\n{}\n",
            "* Search 2",
        ),
    ] {
        MSEARCH.assert_counts(body, expected);
    }
    Request {
        target: "/a,b/_msearch",
        ..MSEARCH
    }
    .assert_counts("{}\n{}\n\n", "a Search 1, b Search 1");
}

#[test]
fn searches_cannot_hide_from_the_count() {
    MSEARCH.assert_malformed(
        "\n{\"index\":\"secret\"}\n{}\n",
        "line 2: after an empty first line",
    );
    Request {
        target: "/_msearch?source=secret",
        ..MSEARCH
    }
    .assert_malformed("", "send them as the body");
}

#[test]
fn binary_content_types_are_refused() {
    for content_type in [
        "application/smile",
        "application/vnd.elasticsearch+CBOR; compatible-with=8",
    ] {
        Request {
            content_type,
            ..BULK
        }
        .assert_malformed("", "send JSON or NDJSON");
    }
    let content_type = "application/vnd.elasticsearch+x-ndjson; compatible-with=9";
    Request {
        content_type,
        ..BULK
    }
    .assert_counts("{\"delete\":{}}\n", "url Delete 1");
}
