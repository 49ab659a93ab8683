//! Elasticsearch and OpenSearch. Any node reports on its whole cluster.

use std::collections::BTreeMap;

use http::StatusCode;
use serde::Deserialize;
use serde_json::Value;

use super::{Alias, Api, Asking, Failure, Reader, Reading};
use crate::policy::follow::api::off_the_runtime;
use crate::policy::follow::reading::{Node, Threads, percent};

/// The timeout leaves out a node that hangs, which would otherwise hide all others.
const STATS: &str = "/_nodes/stats/jvm,breaker,indexing_pressure,thread_pool,fs?timeout=5s\
    &filter_path=nodes.*.roles,nodes.*.jvm.mem,nodes.*.jvm.gc,nodes.*.breakers.parent,\
    nodes.*.indexing_pressure,nodes.*.thread_pool.write,nodes.*.thread_pool.search,nodes.*.fs.data";
const POOLS: &str = "/_nodes/thread_pool?timeout=5s\
    &filter_path=nodes.*.thread_pool.write,nodes.*.thread_pool.search";
const ALIASES: &str = "/_alias";
const DATA_STREAMS: &str = "/_data_stream";

/// Elasticsearch takes no disk for full that has this much free, however large it is.
const HEADROOM: u64 = 100 << 30;

/// The privileges that reading needs.
pub(super) struct Privileges {
    state: &'static str,
    aliases: &'static str,
}

pub(super) const ELASTICSEARCH: Privileges = Privileges {
    state: "the cluster privilege `monitor`",
    aliases: "the index privilege `view_index_metadata` on all indexes",
};
pub(super) const OPENSEARCH: Privileges = Privileges {
    state: "the cluster permission `cluster_monitor`",
    aliases: "the index permissions `indices:admin/aliases/get` and `indices:admin/data_stream/get` on all indexes",
};

pub(super) struct Elastic {
    needs: Privileges,
    /// Each node's settings, which change only when it restarts.
    pools: BTreeMap<String, Value>,
    readings: u32,
}

#[derive(Deserialize)]
struct Nodes {
    nodes: BTreeMap<String, Value>,
}

#[derive(Deserialize)]
struct Index {
    #[serde(default)]
    aliases: BTreeMap<String, Membership>,
}

#[derive(Deserialize)]
struct Membership {
    is_write_index: Option<bool>,
}

#[derive(Deserialize)]
struct DataStreams {
    data_streams: Vec<DataStream>,
}

#[derive(Deserialize)]
struct DataStream {
    name: String,
    indices: Vec<BackingIndex>,
}

#[derive(Deserialize)]
struct BackingIndex {
    index_name: String,
}

impl Elastic {
    pub(super) fn new(needs: Privileges) -> Self {
        Self {
            needs,
            pools: BTreeMap::new(),
            readings: 0,
        }
    }
}

impl Reader for Elastic {
    fn state<'a>(&'a mut self, api: &'a Api) -> Asking<'a, Reading> {
        Box::pin(async {
            let Nodes { nodes } = api.json(STATS, self.needs.state).await?;
            let has_figures = |stats: &Value| stats["jvm"]["mem"].is_object();
            if !nodes.values().any(has_figures) {
                return Err(Failure::nonsense(STATS));
            }
            self.readings = self.readings.wrapping_add(1);
            if self.readings.is_multiple_of(60) || !nodes.keys().eq(self.pools.keys()) {
                self.pools = api.json::<Nodes>(POOLS, self.needs.state).await?.nodes;
            }
            let nodes = nodes.into_iter().filter_map(|(id, stats)| {
                let node = node(&stats, self.pools.get(&id).unwrap_or(&Value::Null))?;
                Some((id, node))
            });
            Ok(Reading {
                nodes: nodes.collect(),
                ..Reading::default()
            })
        })
    }

    fn aliases<'a>(&'a mut self, api: &'a Api) -> Asking<'a, Vec<Alias>> {
        Box::pin(async {
            let indexes: BTreeMap<String, Index> = api.json(ALIASES, self.needs.aliases).await?;
            let streams = match api.json(DATA_STREAMS, self.needs.aliases).await {
                Ok(DataStreams { data_streams }) => data_streams,
                // Versions before data streams take the path for an index, or for no route.
                Err(Failure {
                    status:
                        Some(
                            StatusCode::BAD_REQUEST
                            | StatusCode::NOT_FOUND
                            | StatusCode::METHOD_NOT_ALLOWED,
                        ),
                    ..
                }) => Vec::new(),
                Err(failure) => return Err(failure),
            };
            let size = (indexes.len() + streams.len()) * 100;
            Ok(off_the_runtime(size, || flatten(indexes, streams)).await)
        })
    }
}

fn flatten(indexes: BTreeMap<String, Index>, streams: Vec<DataStream>) -> Vec<Alias> {
    let mut all = Vec::new();
    for (index, Index { aliases }) in indexes {
        all.extend(aliases.into_iter().map(|(name, it)| Alias {
            is_written: it.is_write_index == Some(true),
            ..Alias::new(name, index.clone())
        }));
    }
    for DataStream { name, indices } in streams {
        let count = indices.len();
        all.extend((1..).zip(indices).map(|(number, it)| Alias {
            is_written: number == count,
            owns_index: true,
            ..Alias::new(name.clone(), it.index_name)
        }));
    }
    all
}

/// `None` for a node that clients' requests do not reach, such as one that only manages the cluster.
fn node(stats: &Value, pools: &Value) -> Option<Node> {
    let number = |pointer: &str| stats.pointer(pointer)?.as_u64();
    let roles = stats["roles"].as_array();
    let has_role = |wanted: &[&str]| {
        roles.is_none_or(|roles| wanted.iter().any(|role| roles.iter().any(|it| it == role)))
    };
    let is_written = has_role(&["data", "data_hot", "data_content"]);
    let is_searched =
        is_written || has_role(&["data_warm", "data_cold", "data_frozen", "warm", "search"]);
    let only_coordinates = roles.is_some_and(Vec::is_empty);
    if !(is_searched || only_coordinates || has_role(&["ingest"])) {
        return None;
    }

    let threads = |pool: &str, more_refusals: &[&str]| {
        let of_pool = |field| stats["thread_pool"][pool][field].as_u64().unwrap_or(0);
        let settings = &pools["thread_pool"][pool];
        let size = settings["size"].as_u64().or(settings["max"].as_u64());
        let more = more_refusals.iter().filter_map(|it| number(it));
        Threads {
            size: size.filter(|size| *size > 0),
            active: of_pool("active"),
            queued: of_pool("queue"),
            refusals: more.fold(of_pool("rejected"), u64::saturating_add),
        }
    };
    let tripped = "/breakers/parent/tripped";
    let of_writes = [
        tripped,
        "/indexing_pressure/memory/total/coordinating_rejections",
        "/indexing_pressure/memory/total/primary_rejections",
        "/indexing_pressure/memory/total/replica_rejections",
    ];
    let size = |pointer| number(pointer).filter(|bytes| *bytes > 0);
    let disks = stats["fs"]["data"].as_array().filter(|_| is_written);
    let disks = disks.into_iter().flatten().filter_map(|disk| {
        let (free, total) = (
            disk["available_in_bytes"].as_u64()?,
            disk["total_in_bytes"].as_u64()?,
        );
        let total = total.min(HEADROOM * 20);
        Some(percent(total.saturating_sub(free), total))
    });
    Some(Node {
        heap_used: number("/jvm/mem/pools/old/used_in_bytes").unwrap_or(0),
        heap_total: size("/jvm/mem/pools/old/max_in_bytes").or(size("/jvm/mem/heap_max_in_bytes")),
        collections: number("/jvm/gc/collectors/young/collection_count").unwrap_or(0),
        write_bytes: number("/indexing_pressure/memory/current/all_in_bytes").unwrap_or(0),
        max_write_bytes: size("/indexing_pressure/memory/limit_in_bytes"),
        search: is_searched.then(|| threads("search", &[tripped])),
        write: is_written.then(|| threads("write", &of_writes)),
        disk_percent: disks.max(),
        missed: 0,
    })
}
