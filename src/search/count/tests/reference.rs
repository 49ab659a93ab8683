//! Holds the streaming counter to parsers that see the whole body at once.

use std::collections::BTreeMap;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use serde_json::Value;

use super::{BULK, MSEARCH, Request, post};
use crate::search::Engine;

/// Operations and bytes by index and action.
type Counts = BTreeMap<(String, String), (u64, u64)>;

/// An index, an action and the offset where the item starts.
type Item = (String, &'static str, usize);

const BULK_LINES: &[&str] = &[
    r#"{"index":{}}"#,
    r#"{"index":{"_index":"a","_id":"é"}}"#,
    r#"{"create":{"x":{"_index":"c"},"_index":"b"}}"#,
    r#" { "update" : { "_\u0069ndex" : "\u0061" } } "#,
    r#"{"delete":{"_index":7}}"#,
    r#"{"delete":{"_index":null}}"#,
    "",
    " ",
];
const HEADERS: &[&str] = &[
    "{}",
    "",
    " ",
    r#"{"index":"a"}"#,
    r#"{"x":{"index":"a"},"indices":["\u0062"]}"#,
];

fn body(lines: &'static [&'static str]) -> impl Strategy<Value = String> {
    let line = prop_oneof![15 => select(lines), 1 => Just("{\"text\":\"a\\nb\"")];
    (
        vec((line, select(&["\n", "\r\n"][..])), 0..16),
        any::<bool>(),
    )
        .prop_map(|(lines, cut)| {
            let mut body: String = lines.iter().flat_map(|&(line, end)| [line, end]).collect();
            if cut {
                body.pop();
            }
            body
        })
}

fn index_name(value: &Value) -> String {
    match value {
        Value::Null => "url".to_owned(),
        Value::String(name) => name.clone(),
        Value::Array(names) => index_name(&names[0]),
        other => other.to_string(),
    }
}

/// Bytes outside any item go to the item before, or else to the first.
fn sum(mut items: Vec<Item>, length: usize, route_action: &'static str) -> Counts {
    if items.is_empty() {
        items.push(("url".to_owned(), route_action, 0));
    }
    items[0].2 = 0;
    let mut counts = Counts::new();
    let mut end = length;
    for (index, action, start) in items.into_iter().rev() {
        let count = counts.entry((index, action.to_owned())).or_default();
        *count = (count.0 + 1, count.1 + (end - start) as u64);
        end = start;
    }
    counts
}

fn lines_with_offsets(body: &str) -> impl Iterator<Item = (&str, usize)> {
    body.split_inclusive('\n').scan(0, |end, line| {
        *end += line.len();
        Some((line.trim(), *end - line.len()))
    })
}

fn plain_bulk(body: &str) -> Option<Counts> {
    let mut items = Vec::new();
    let mut lines = lines_with_offsets(body);
    while let Some((line, start)) = lines.find(|(line, _)| !line.is_empty()) {
        let json: Value = serde_json::from_str(line).ok()?;
        let (name, metadata) = json.as_object()?.iter().next()?;
        let action = match name.as_str() {
            "delete" => "Delete",
            "update" => "Update",
            _ => "Write",
        };
        items.push((index_name(&metadata["_index"]), action, start));
        if name != "delete" {
            lines.next();
        }
    }
    Some(sum(items, body.len(), "Write"))
}

fn plain_msearch(body: &str) -> Option<Counts> {
    let mut items = Vec::new();
    for pair in lines_with_offsets(body).collect::<Vec<_>>().chunks(2) {
        let (line, start) = pair[0];
        let header: Value = match line {
            "" if pair.len() == 1 => break,
            "" => Value::Null,
            _ => serde_json::from_str(line).ok()?,
        };
        let index = index_name(header.get("index").unwrap_or(&header["indices"]));
        items.push((index, "Search", start));
    }
    Some(sum(items, body.len(), "Search"))
}

fn streamed(request: Request, body: &str, cuts: &[usize]) -> Option<Counts> {
    let mut cuts: Vec<_> = cuts
        .iter()
        .map(|cut| cut % (body.len() + 1))
        .chain([0, body.len()])
        .collect();
    cuts.sort_unstable();
    let chunks = cuts
        .windows(2)
        .map(|ends| &body.as_bytes()[ends[0]..ends[1]]);
    let tallies = request.count_chunks(chunks).ok()?.into_iter();
    Some(
        tallies
            .map(|t| {
                (
                    (t.index, format!("{:?}", t.action)),
                    (t.operations, t.bytes),
                )
            })
            .collect(),
    )
}

fn json() -> impl Strategy<Value = Value> {
    let text = "[a\"\\\\\\[\\]{},:\né]{0,6}";
    let scalar = prop_oneof![
        Just(Value::Null),
        any::<f64>().prop_map(Value::from),
        text.prop_map(Value::from)
    ];
    scalar.prop_recursive(3, 16, 4, move |inner| {
        prop_oneof![
            vec(inner.clone(), 0..4).prop_map(Value::from),
            vec((text, inner), 0..4).prop_map(Value::from_iter),
        ]
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 512,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn bulk_in_any_chunks(body in body(BULK_LINES), cuts in vec(any::<usize>(), 0..24)) {
        prop_assert_eq!(streamed(BULK, &body, &cuts), plain_bulk(&body));
    }

    #[test]
    fn msearch_in_any_chunks(body in body(HEADERS), cuts in vec(any::<usize>(), 0..24)) {
        // An empty first line has stricter rules, and tests of its own.
        prop_assume!(!body.starts_with('\n'));
        prop_assert_eq!(streamed(MSEARCH, &body, &cuts), plain_msearch(&body));
    }

    #[test]
    fn json_in_any_chunks(documents in vec(json(), 1..5), cuts in vec(any::<usize>(), 0..24)) {
        let body = serde_json::to_string_pretty(&documents).unwrap();
        let count = (documents.len() as u64, body.len() as u64);
        let expected = Counts::from([(("a".to_owned(), "Write".to_owned()), count)]);
        let request = post(Engine::Meilisearch, "/indexes/a/documents");
        prop_assert_eq!(streamed(request, &body, &cuts), Some(expected));
    }
}
