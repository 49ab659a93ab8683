//! Elasticsearch and OpenSearch. Their routes do not conflict, so one table serves both.

use super::Endpoint::{self, Batch, Single};
use super::Method::{self, Delete, Get, Post, Put};
use super::Route;
use crate::search::indexes::{ANY, Indexes};
use crate::search::{Action, BodyKind, query};

pub(super) fn route<'a>(method: Method, segments: &[&'a str], query: &'a str) -> Route<'a> {
    let (endpoint, indexes) = match segments {
        [] => (Endpoint::administrative(method), Indexes::default()),
        [first, ..] if is_api_name(first) => without_index(method, segments, query),
        [index, rest @ ..] => (
            under_index(method, rest),
            Indexes::from_expression_segment(index),
        ),
    };
    match endpoint {
        Batch(BodyKind::ElasticMultiSearch) if has_source_parameter(query) => {
            Batch(BodyKind::ElasticMultiSearchInUrl).on(Indexes::any())
        }
        _ => endpoint.on(indexes),
    }
}

fn is_api_name(segment: &str) -> bool {
    segment.starts_with('_') && segment != "_all" && !segment.contains([',', ':', '*'])
}

fn has_source_parameter(query: &str) -> bool {
    query
        .split(';')
        .any(|part| query::values(part, "source").next().is_some())
}

fn without_index<'a>(
    method: Method,
    segments: &[&'a str],
    query: &'a str,
) -> (Endpoint, Indexes<'a>) {
    if let Some(action) = across_indexes(method, segments) {
        return (Single(action), Indexes::any());
    }
    if let Some(endpoint) = documents(method, segments) {
        return (endpoint, index_parameter(query));
    }
    let indexes = match segments {
        [
            "_cat",
            "indices" | "count" | "shards" | "segments" | "recovery",
            index,
        ]
        | ["_cluster", "health", index]
        | ["_cluster", "state", _, index]
        | ["_data_stream", "_migrate" | "_promote", index]
        | ["_resolve", "index", index] => Indexes::from_expression_segment(index),
        ["_data_stream", name, ..] if !is_api_name(name) => Indexes::from_expression_segment(name),
        ["_aliases" | "_data_stream", ..] => Indexes::any(),
        [
            "_cat",
            "indices" | "count" | "shards" | "segments" | "recovery",
        ]
        | [
            "_alias" | "_cache" | "_flush" | "_forcemerge" | "_mapping" | "_mappings" | "_recovery",
            ..,
        ]
        | [
            "_refresh" | "_search_shards" | "_segments" | "_settings" | "_shard_stores" | "_stats",
            ..,
        ] => index_parameter(query),
        _ => Indexes::default(),
    };
    (administrative(method, segments), indexes)
}

/// `?index=` stands in for an index that the path leaves out.
fn index_parameter(query: &str) -> Indexes<'_> {
    // Versions differ on whether `;` separates parameters.
    if query.contains(';') {
        return Indexes::any();
    }
    let mut indexes = Indexes::default();
    for value in query::values(query, "index") {
        // Of repeated parameters only one counts, and it may be an empty one.
        if value.split(',').all(|entry| entry.trim_ascii().is_empty()) {
            indexes.add(ANY.into());
        }
        indexes.add_expression(value);
    }
    indexes.or_any()
}

/// Routes whose indexes are in a cursor, a statement or a stored definition.
fn across_indexes(method: Method, segments: &[&str]) -> Option<Action> {
    match (method, segments) {
        (Post, ["_reindex"]) => Some(Action::Write),
        (
            Get | Post,
            ["_search", "scroll", ..]
            | ["_sql"]
            | ["_query"]
            | ["_query", "async"]
            | ["_application", "search_application", _, "_search"]
            | [
                "_plugins" | "_opendistro",
                "_sql" | "_ppl" | "_asynchronous_search",
            ],
        )
        | (
            Get,
            ["_async_search", _]
            | ["_eql", "search", _]
            | ["_sql" | "_query", "async", _]
            | ["_plugins" | "_opendistro", "_asynchronous_search", _],
        ) => Some(Action::Search),
        _ => None,
    }
}

fn under_index(method: Method, rest: &[&str]) -> Endpoint {
    let found = match rest {
        // A mapping type or a slice may come between the index and the endpoint.
        [kind, after @ ..] if *kind == "_doc" || !kind.starts_with('_') => {
            documents(method, after).or_else(|| typed_document(method, after))
        }
        _ => documents(method, rest),
    };
    found.unwrap_or_else(|| administrative(method, rest))
}

/// What follows `/{index}/_doc` or `/{index}/{type}`.
fn typed_document(method: Method, after_type: &[&str]) -> Option<Endpoint> {
    Some(Single(match (method, after_type) {
        (_, ["_mapping" | "_mappings", ..]) => return None,
        (Post, [_, "_update"]) => Action::Update,
        (Get, _) | (Post, [_, "_explain" | "_termvectors"]) => Action::Search,
        (Post | Put, _) => Action::Write,
        (Delete, _) => Action::Delete,
        _ => return None,
    }))
}

fn documents(method: Method, endpoint: &[&str]) -> Option<Endpoint> {
    Some(match (method, endpoint) {
        (Post | Put, ["_bulk"] | ["_bulk", "stream"]) => Batch(BodyKind::ElasticBulk),
        (Get | Post, ["_msearch"] | ["_msearch", "template"] | ["_fleet", "_fleet_msearch"]) => {
            Batch(BodyKind::ElasticMultiSearch)
        }
        (Post | Put, ["_create", _, ..]) => Single(Action::Write),
        (Post, ["_update", _, ..] | ["_update_by_query"]) => Single(Action::Update),
        (Post, ["_delete_by_query"]) => Single(Action::Delete),
        (
            Get | Post,
            ["_search" | "_termvectors", ..]
            | ["_count" | "_mget" | "_mtermvectors" | "_async_search" | "_knn_search" | "_pit"]
            | ["_field_caps" | "_terms_enum" | "_rank_eval" | "_rollup_search" | "_knn_eval"]
            | ["_explain" | "_source" | "_mvt", _, ..]
            | ["_validate", "query"]
            | ["_eql", "search"]
            | ["_graph", "explore"]
            | ["_fleet", "_fleet_search"],
        ) if !matches!(endpoint, ["_search", "pipeline", ..]) => Single(Action::Search),
        _ => return None,
    })
}

fn administrative(method: Method, endpoint: &[&str]) -> Endpoint {
    match (method, endpoint) {
        (Get, ["_refresh" | "_flush" | "_reload_search_analyzers"]) => Single(Action::Manage),
        // Searching clients send these, so a tight limit on `manage` must not catch them.
        (
            Post,
            ["_analyze" | "_search_shards"] | ["_render", ..] | ["_sql", "close" | "translate"],
        )
        | (Delete, ["_search", "scroll" | "point_in_time", ..] | ["_pit" | "_async_search", ..]) => {
            Single(Action::Other)
        }
        _ => Endpoint::administrative(method),
    }
}
