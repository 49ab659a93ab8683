//! What an engine says of itself, in the same terms for all engines.

use std::collections::BTreeMap;
use std::time::Duration;

#[derive(Clone, Debug, Default)]
pub(super) struct Reading {
    /// By an id that is the same at whichever address of a cluster they are read. An engine that
    /// reports only on the node at that address leaves the id empty.
    pub nodes: BTreeMap<String, Node>,
    pub tasks: u64,
    pub task_age: Duration,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Node {
    /// Without young garbage.
    pub heap_used: u64,
    pub heap_total: Option<u64>,
    /// The times that it has collected its garbage.
    pub collections: u64,
    pub write_bytes: u64,
    pub max_write_bytes: Option<u64>,
    /// `None` on a node that has no data.
    pub search: Option<Threads>,
    pub write: Option<Threads>,
    pub disk_percent: Option<u64>,
    /// The readings in a row that have lacked it.
    pub missed: u8,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Threads {
    pub size: Option<u64>,
    pub active: u64,
    pub queued: u64,
    /// The work of this kind that the node has refused for its load, since it started.
    pub refusals: u64,
}

impl Reading {
    /// The node that is too busy to report may be the one that matters most.
    pub(super) fn keep_missing_nodes(&mut self, before: &Self) {
        for (id, node) in before.nodes.iter().filter(|(_, it)| it.missed < 3) {
            self.nodes.entry(id.clone()).or_insert_with(|| Node {
                missed: node.missed + 1,
                ..node.clone()
            });
        }
    }
}

impl Node {
    /// Keeps what the node can do, and drops what it was doing.
    pub(super) fn forget_load(&mut self) {
        (self.heap_used, self.write_bytes, self.disk_percent) = (0, 0, None);
        for threads in self.search.iter_mut().chain(&mut self.write) {
            (threads.active, threads.queued) = (0, 0);
        }
    }
}

/// Rounded up.
pub(super) fn percent(used: u64, total: u64) -> u64 {
    (u128::from(used.min(total)) * 100).div_ceil(total.max(1).into()) as u64
}
