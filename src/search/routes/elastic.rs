//! Elasticsearch and OpenSearch. Their routes hardly conflict, so one table serves both.

use super::Endpoint::{self, Batch, Single};
use super::Method::{self, Delete, Get, Post, Put};
use super::Route;
use super::elastic_indexes::{index_parameter, is_api_name, of_api};
use crate::request::query;
use crate::search::indexes::Indexes;
use crate::search::{Action, BodyKind};

pub(super) fn route<'a>(method: Method, segments: &[&'a str], query: &'a str) -> Route<'a> {
    let (endpoint, indexes) = match segments {
        [] => (Endpoint::administrative(method), Indexes::default()),
        [first, ..] if is_api_name(first) => without_index(method, segments, query),
        [
            index,
            "_clone" | "_downsample" | "_rollover" | "_shrink" | "_split",
            target,
        ] => (
            Endpoint::administrative(method),
            Indexes::from_expression_segment(index).and(target),
        ),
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

/// To Elasticsearch, `views` is an index like any other.
pub(super) fn opensearch_route<'a>(
    method: Method,
    segments: &[&'a str],
    query: &'a str,
) -> Route<'a> {
    match (method, segments) {
        (Get | Post, ["views", name, "_search"]) if !is_api_name(name) => {
            Single(Action::Search).on(Indexes::any())
        }
        (_, ["views", name]) if !is_api_name(name) => {
            Endpoint::administrative(method).on(Indexes::default())
        }
        _ => route(method, segments, query),
    }
}

fn has_source_parameter(query: &str) -> bool {
    query
        .split(';')
        .any(|part| query::texts(part, "source").next().is_some())
}

fn without_index<'a>(
    method: Method,
    segments: &[&'a str],
    query: &'a str,
) -> (Endpoint, Indexes<'a>) {
    if let Some(action) = across_indexes(method, segments) {
        return (Single(action), Indexes::any());
    }
    if let Some(found) = telemetry(method, segments) {
        return found;
    }
    if let Some(endpoint) = documents(method, segments) {
        return (endpoint, index_parameter(query));
    }
    (administrative(method, segments), of_api(segments, query))
}

/// Routes whose indexes are in a cursor, a statement or a stored definition.
fn across_indexes(method: Method, segments: &[&str]) -> Option<Action> {
    match (method, segments) {
        (Post, ["_reindex"] | ["_otlp", "v1", _])
        | (Post | Put, ["_plugins", "geospatial", "geojson", "_upload"]) => Some(Action::Write),
        (_, ["_plugins" | "_opendistro", "_asynchronous_search", "stats"]) => None,
        (
            Get | Post,
            ["_search", "scroll", ..]
            | ["_sql"]
            | ["_xpack", "sql"]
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

/// The routes by which metrics are written and queried.
fn telemetry<'a>(method: Method, segments: &[&'a str]) -> Option<(Endpoint, Indexes<'a>)> {
    let is_query = |api: &[&str]| {
        matches!(
            api,
            ["query" | "query_range" | "query_exemplars" | "series" | "labels" | "metadata"]
                | ["label", _, "values"]
        )
    };
    Some(match (method, segments) {
        (
            Post | Put,
            ["_monitoring", .., "bulk" | "_bulk"] | ["_xpack", "monitoring", .., "_bulk"],
        ) => (
            Batch(BodyKind::ElasticMonitoringBulk),
            Indexes::named(".monitoring-*".into()),
        ),
        (Post, ["_prometheus", .., "api", "v1", "write"]) => {
            (Single(Action::Write), Indexes::named("metrics-*".into()))
        }
        (Get | Post, ["_prometheus", "api", "v1", api @ ..]) if is_query(api) => {
            (Single(Action::Search), Indexes::any())
        }
        (Get | Post, ["_prometheus", index, "api", "v1", api @ ..]) if is_query(api) => (
            Single(Action::Search),
            Indexes::from_expression_segment(index),
        ),
        _ => return None,
    })
}

fn under_index(method: Method, rest: &[&str]) -> Endpoint {
    let found = match rest {
        ["ingestion", "_pause" | "_resume" | "_state"] => None,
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
        ) if !matches!(
            endpoint,
            ["_search", "pipeline", ..] | ["_search", "point_in_time", _]
        ) =>
        {
            Single(Action::Search)
        }
        _ => return None,
    })
}

fn administrative(method: Method, endpoint: &[&str]) -> Endpoint {
    match (method, endpoint) {
        (Get, ["_refresh" | "_flush" | "_reload_search_analyzers"]) => Single(Action::Manage),
        // Searching clients send these, so a tight limit on `manage` must not catch them.
        (Post, _) if only_reads(endpoint) => Single(Action::Other),
        (Post, ["_sql", "close"] | ["_query", "async", _, "stop"])
        | (Post, ["_plugins" | "_opendistro", "_sql", "close"])
        | (Delete, ["_search", "scroll" | "point_in_time", ..] | ["_pit" | "_async_search", ..])
        | (Delete, ["_eql", "search", _] | ["_sql" | "_query", "async", ..])
        | (Delete, ["_plugins" | "_opendistro", "_asynchronous_search", _]) => {
            Single(Action::Other)
        }
        _ => Endpoint::administrative(method),
    }
}

/// These take POST for the sake of a body.
fn only_reads(endpoint: &[&str]) -> bool {
    match endpoint {
        ["_plugins" | "_opendistro", plugin @ ..] => matches!(
            plugin,
            ["_sql" | "_ppl", "_explain" | "stats"] | ["_ism", "explain", ..] | [.., "_search"]
        ),
        ["_analyze" | "_search_shards"]
        | ["_render" | "_resolve", ..]
        | ["_cat", "count", ..]
        | ["_sql", "translate"]
        | ["_application", "search_application", _, "_render_query"] => true,
        _ => false,
    }
}
