//! Typesense. Each node reports on itself.

use serde::Deserialize;
use serde_json::Value;

use super::{Alias, Api, Asking, Failure, Reader, Reading};
use crate::policy::follow::reading::{Node, percent};

const METRICS: &str = "/metrics.json";
const NEEDS: &str = "the actions `stats.json:list`, `metrics.json:list` and `aliases:list`";

pub(super) struct Typesense;

#[derive(Deserialize)]
struct Stats {
    pending_write_batches: u64,
}

#[derive(Deserialize)]
struct Aliases {
    aliases: Vec<Entry>,
}

#[derive(Deserialize)]
struct Entry {
    name: String,
    collection_name: String,
}

impl Reader for Typesense {
    fn state<'a>(&'a mut self, api: &'a Api) -> Asking<'a, Reading> {
        Box::pin(async {
            let stats: Stats = api.json("/stats.json", NEEDS).await?;
            let metrics: Value = api.json(METRICS, NEEDS).await?;
            // They come in quotes.
            let bytes = |name: &str| {
                let value = &metrics[format!("system_{name}_bytes")];
                let number = value.as_u64().or_else(|| value.as_str()?.parse().ok());
                number.ok_or_else(|| Failure::nonsense(METRICS))
            };
            let disk = bytes("disk_used").ok().zip(bytes("disk_total").ok());
            let node = Node {
                heap_used: bytes("memory_used")?,
                heap_total: Some(bytes("memory_total")?).filter(|total| *total > 0),
                disk_percent: disk.map(|(used, total)| percent(used, total)),
                ..Node::default()
            };
            Ok(Reading {
                nodes: [(String::new(), node)].into(),
                tasks: stats.pending_write_batches,
                ..Reading::default()
            })
        })
    }

    fn aliases<'a>(&'a mut self, api: &'a Api) -> Asking<'a, Vec<Alias>> {
        Box::pin(async {
            let Aliases { aliases } = api.json("/aliases", NEEDS).await?;
            let alias = |it: Entry| Alias::new(it.name, it.collection_name);
            Ok(aliases.into_iter().map(alias).collect())
        })
    }
}
