//! A map for use under a lock, whose keys clients choose.

use std::collections::HashMap;

use super::digest::map_of_digests;

/// Each multiplies the interleavings that loom has to try.
pub(super) const SHARDS: usize = if cfg!(weir_loom) { 1 } else { 64 };

type Shard<V> = HashMap<u64, V, ahash::RandomState>;

/// It grows and shrinks shard by shard, so that no call rehashes all keys, and the memory of a
/// burst comes back.
#[derive(Debug)]
pub(crate) struct DigestMap<V> {
    /// Empty until the first key.
    shards: Vec<Shard<V>>,
    len: usize,
}

impl<V> DigestMap<V> {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn get(&self, digest: u64) -> Option<&V> {
        self.shards.get(shard_of(digest))?.get(&digest)
    }

    pub(crate) fn get_mut(&mut self, digest: u64) -> Option<&mut V> {
        self.shards.get_mut(shard_of(digest))?.get_mut(&digest)
    }

    pub(crate) fn insert(&mut self, digest: u64, value: V) {
        self.shards.resize_with(SHARDS, map_of_digests);
        let old = self.shards[shard_of(digest)].insert(digest, value);
        self.len += usize::from(old.is_none());
    }

    pub(crate) fn remove(&mut self, digest: u64) -> Option<V> {
        let shard = self.shards.get_mut(shard_of(digest))?;
        let value = shard.remove(&digest)?;
        self.len -= 1;
        if shard.capacity() > 8 * shard.len().max(4) {
            shard.shrink_to(2 * shard.len());
        }
        Some(value)
    }

    /// One step of a pass that drops what is stale.
    pub(super) fn retain_in_shard(&mut self, shard: usize, keep: impl Fn(&V) -> bool) {
        if let Some(shard) = self.shards.get_mut(shard_of(shard as u64)) {
            self.len -= shard.len();
            shard.retain(|_, value| keep(value));
            shard.shrink_to(4 * shard.len().max(4));
            self.len += shard.len();
        }
    }

    /// For a pass over all keys that lets go of the lock between shards.
    pub(super) fn keys_of_shard(&self, shard: usize) -> Vec<u64> {
        self.shards
            .get(shard)
            .into_iter()
            .flat_map(Shard::keys)
            .copied()
            .collect()
    }
}

impl<V> Default for DigestMap<V> {
    fn default() -> Self {
        Self {
            shards: Vec::new(),
            len: 0,
        }
    }
}

#[inline]
fn shard_of(digest: u64) -> usize {
    (digest as usize).rem_euclid(SHARDS)
}
