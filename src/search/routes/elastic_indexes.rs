//! The indexes of Elasticsearch's and OpenSearch's routes that do not start with one.

use crate::request::query;
use crate::search::indexes::{ANY, Indexes};

pub(super) fn is_api_name(segment: &str) -> bool {
    segment.starts_with('_') && segment != "_all" && !segment.contains([',', ':', '*'])
}

/// For a route that touches no documents.
pub(super) fn of_api<'a>(segments: &[&'a str], query: &'a str) -> Indexes<'a> {
    match segments {
        ["_cat" | "_list", table, rest @ ..] if lists_indexes(table) => {
            first_or_parameter(rest, query)
        }
        ["_plugins" | "_opendistro", plugin @ ..] => of_plugin(plugin, query),
        ["_cluster", "health", index]
        | ["_cluster", "state", _, index]
        | ["_data_stream", "_migrate" | "_promote", index]
        | ["_ilm", "move", index]
        | ["_index_template", "_simulate_index", index]
        | ["_migration", "reindex", index, _]
        | ["_prometheus", index, "api", "v1", ..]
        | ["_remotestore", "stats" | "metadata", index, ..]
        | ["_resolve", "index" | "cluster", index]
        | ["_snapshot", _, _, index, "_status"]
        | ["_streams", index, "_enable" | "_disable"] => Indexes::from_expression_segment(index),
        ["_ingest", index, "_simulate"] if *index != "pipeline" => {
            Indexes::from_expression_segment(index)
        }
        ["_create_from", source, target] => Indexes::from_expression_segment(source).and(target),
        ["_data_stream", name, ..] if !is_api_name(name) => Indexes::from_expression_segment(name),
        ["_aliases" | "_data_stream", ..] | ["_migration", "reindex"] => Indexes::any(),
        [api, ..] if spans_indexes(api) => index_parameter(query),
        _ => Indexes::default(),
    }
}

fn of_plugin<'a>(segments: &[&'a str], query: &'a str) -> Indexes<'a> {
    match segments {
        [
            "_ism",
            "add" | "change_policy" | "explain" | "remove" | "retry",
            rest @ ..,
        ]
        | ["_refresh_search_analyzers", rest @ ..] => first_or_parameter(rest, query),
        ["_knn", "warmup" | "clear_cache", index] | ["_replication", index, _] => {
            Indexes::from_expression_segment(index)
        }
        _ => Indexes::default(),
    }
}

fn lists_indexes(table: &str) -> bool {
    [
        "count",
        "indices",
        "recovery",
        "segment_replication",
        "segments",
        "shards",
    ]
    .contains(&table)
}

/// With no index in front, these act on all.
fn spans_indexes(api: &str) -> bool {
    const APIS: [&str; 14] = [
        "_alias",
        "_cache",
        "_flush",
        "_forcemerge",
        "_mapping",
        "_mappings",
        "_recovery",
        "_refresh",
        "_search_shards",
        "_segments",
        "_settings",
        "_shard_stores",
        "_stats",
        "_upgrade",
    ];
    APIS.contains(&api)
}

fn first_or_parameter<'a>(rest: &[&'a str], query: &'a str) -> Indexes<'a> {
    match rest {
        [index, ..] => Indexes::from_expression_segment(index),
        [] => index_parameter(query),
    }
}

/// `?index=` stands in for an index that the path leaves out.
pub(super) fn index_parameter(query: &str) -> Indexes<'_> {
    // Versions differ on whether `;` separates parameters.
    if query.contains(';') {
        return Indexes::any();
    }
    let mut indexes = Indexes::default();
    for value in query::texts(query, "index") {
        // Of repeated parameters only one counts, and it may be an empty one.
        if value.split(',').all(|entry| entry.trim_ascii().is_empty()) {
            indexes.add(ANY.into());
        }
        indexes.add_expression(value);
    }
    indexes.or_any()
}
