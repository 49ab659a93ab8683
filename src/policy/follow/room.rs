//! How many bytes of large writes the engine has room for, as a reading for a memory limit.
//!
//! All of them could land on one node, so the node with the least room decides.
//!
//! Nodes that only manage the cluster do not count. If the upstreams report different nodes, writes go to one that is
//! not short of heap.

use std::sync::Arc;
use std::time::Duration;

use super::reading::Node;
use crate::algorithm::Lock;
use crate::limits::memory::{Amount, MemoryLimit};
use crate::policy::spec::FollowSettings;
use crate::probe::MemoryReading;

/// A write takes about this many times its size of the heap.
const HEAP_PER_BYTE: u64 = 2;
/// A JVM that is sent nothing collects nothing, and its heap would read as high for ever. So one
/// write goes on after this long without a collection.
const TRICKLE: Duration = Duration::from_secs(10);

pub(crate) struct Room(Lock<Option<WriteRoom>>);

#[derive(Clone, Copy)]
pub(crate) struct WriteRoom {
    /// What large writes may have in flight when the engine is idle.
    pub most: u64,
    now: u64,
    /// The highest cap on write bytes that a node has.
    pub largest_write: Option<u64>,
}

impl Room {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self(Lock::default()))
    }

    /// `None` while nothing is known that could hold a write.
    pub(crate) fn bytes(&self) -> Option<WriteRoom> {
        *self.0.lock()
    }

    pub(super) fn feed(self: &Arc<Self>, limit: &MemoryLimit) {
        let room = self.clone();
        limit.set_trickle_pause(TRICKLE);
        limit.change(|setup| {
            setup.settings.limit = Amount::Percent(100.0);
            setup.probe = Some(Arc::new(move || {
                let (most, now) = room
                    .bytes()
                    .map_or((1 << 60, 1 << 60), |it| (it.most, it.now));
                Ok(MemoryReading::new(most - now, most))
            }));
        });
    }

    /// Large writes go to `in_use`, which are among `all`. `ours` is their bytes in flight.
    pub(super) fn update(
        &self,
        in_use: &[&Node],
        all: &[&Node],
        settings: &FollowSettings,
        ours: u64,
    ) {
        let cap = |node: &Node| settings.write_bytes.or_read(node.max_write_bytes);
        let of_heap = in_use.iter().filter_map(|node| {
            let limit = heap_limit(node, settings)?;
            let free = limit.saturating_sub(node.heap_used);
            Some((limit / HEAP_PER_BYTE, free / HEAP_PER_BYTE))
        });
        let unread = [&Node::default()];
        let capped = if in_use.is_empty() { &unread } else { in_use };
        let of_caps = capped.iter().filter_map(|node| {
            // The rest is for small writes.
            let most = cap(node)? - cap(node)? / 10;
            let of_others = node.write_bytes.saturating_sub(ours);
            Some((most, most.saturating_sub(of_others)))
        });
        let least = of_heap
            .chain(of_caps)
            .reduce(|a, b| (a.0.min(b.0), a.1.min(b.1)));
        let caps = all.iter().chain(capped).filter_map(|node| cap(node));
        let mut bytes = self.0.lock();
        *bytes = least.map(|(most, now)| {
            let most = most.clamp(1, 1 << 50);
            // What was held goes a part at a time, so that the next reading shows its effect.
            let gradual = bytes.map_or(most, |it| (it.now * 2).max(most / 4));
            WriteRoom {
                most,
                now: now.min(most).min(gradual),
                largest_write: caps.max(),
            }
        });
    }
}

fn heap_limit(node: &Node, settings: &FollowSettings) -> Option<u64> {
    match settings.heap? {
        Amount::Bytes(bytes) => Some(bytes),
        percent => Some(percent.of(node.heap_total?)),
    }
}

pub(super) fn is_short(node: &Node, settings: &FollowSettings) -> bool {
    heap_limit(node, settings).is_some_and(|limit| node.heap_used >= limit)
}
