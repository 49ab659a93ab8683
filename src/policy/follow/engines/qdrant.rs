//! Qdrant. Each node reports on itself, and each collection has a queue of its own.

use std::collections::BTreeMap;

use http::StatusCode;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::Value;

use super::{Alias, Api, Asking, Failure, Reader, Reading};
use crate::policy::follow::reading::Node;

const METRICS: &str = "/metrics";
const NEEDS: &str = "read access to all collections";
const COLLECTIONS_AT_A_TIME: usize = 16;

#[derive(Default)]
pub(super) struct Qdrant {
    /// `Some(None)` if it has been asked and does not tell.
    memory_total: Option<Option<u64>>,
    /// The collections whose queues were not empty when they were last read.
    queues: BTreeMap<String, u64>,
    next_collection: usize,
}

#[derive(Deserialize)]
struct Answer<T> {
    result: T,
}

#[derive(Deserialize)]
struct Collections {
    collections: Vec<Collection>,
}

#[derive(Deserialize)]
struct Collection {
    name: String,
}

#[derive(Deserialize)]
struct Aliases {
    aliases: Vec<Entry>,
}

#[derive(Deserialize)]
struct Entry {
    alias_name: String,
    collection_name: String,
}

impl Reader for Qdrant {
    fn state<'a>(&'a mut self, api: &'a Api) -> Asking<'a, Reading> {
        Box::pin(async {
            let metrics = api.bytes(METRICS, NEEDS).await?;
            let node = Node {
                heap_used: resident_bytes(&metrics).ok_or_else(|| Failure::nonsense(METRICS))?,
                heap_total: self.memory_total(api).await,
                ..Node::default()
            };
            Ok(Reading {
                nodes: [(String::new(), node)].into(),
                tasks: self.longest_queue(api).await?,
                ..Reading::default()
            })
        })
    }

    fn aliases<'a>(&'a mut self, api: &'a Api) -> Asking<'a, Vec<Alias>> {
        Box::pin(async {
            let answer: Answer<Aliases> = api.json("/aliases", NEEDS).await?;
            let alias = |it: Entry| Alias::new(it.alias_name, it.collection_name);
            Ok(answer.result.aliases.into_iter().map(alias).collect())
        })
    }
}

impl Qdrant {
    async fn memory_total(&mut self, api: &Api) -> Option<u64> {
        if self.memory_total.is_none() {
            let telemetry: Value = api.json("/telemetry?details_level=1", NEEDS).await.ok()?;
            let kibibytes = telemetry["result"]["app"]["system"]["ram_size"].as_u64();
            self.memory_total = Some(kibibytes.filter(|it| *it > 0));
        }
        Some(self.memory_total??.saturating_mul(1024))
    }

    /// Reads the longest queues again, and some of the others in turn.
    async fn longest_queue(&mut self, api: &Api) -> Result<u64, Failure> {
        let answer: Answer<Collections> = api.json("/collections", NEEDS).await?;
        let all = answer.result.collections;
        let mut known = Vec::from_iter(self.queues.clone());
        known.sort_by_key(|(_, length)| std::cmp::Reverse(*length));
        let mut names = Vec::from_iter(known.into_iter().map(|(name, _)| name));
        names.truncate(COLLECTIONS_AT_A_TIME);
        for _ in 0..all.len().min(COLLECTIONS_AT_A_TIME) {
            self.next_collection = (self.next_collection + 1) % all.len();
            names.push(all[self.next_collection].name.clone());
        }
        names.sort_unstable();
        names.dedup();
        // A request that fails must not make it forget the longest.
        let mut queues = BTreeMap::new();
        for name in names {
            let escaped = utf8_percent_encode(&name, ESCAPED).to_string();
            let info: Value = match api.json(&format!("/collections/{escaped}"), NEEDS).await {
                Err(failure) if failure.status == Some(StatusCode::NOT_FOUND) => continue,
                info => info?,
            };
            if let Some(length @ 1..) = info["result"]["update_queue"]["length"].as_u64() {
                queues.insert(name, length);
            }
        }
        self.queues = queues;
        Ok(self.queues.values().copied().max().unwrap_or(0))
    }
}

const ESCAPED: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

/// The metrics may have a prefix.
fn resident_bytes(metrics: &[u8]) -> Option<u64> {
    str::from_utf8(metrics).ok()?.lines().find_map(|line| {
        let (name, value) = line.split_once(' ')?;
        let bytes: f64 = name
            .ends_with("memory_resident_bytes")
            .then(|| value.trim().parse().ok())??;
        Some(bytes as u64)
    })
}
