//! The keys that have no requests and are remembered all the same.

use std::collections::BTreeMap;
use std::num::NonZeroU64;

/// A key's place among those that rest.
#[derive(Clone, Copy, Debug)]
pub(super) struct Rest(NonZeroU64);

/// In the order in which they fell idle.
#[derive(Debug)]
pub(super) struct Resting<K> {
    keys: BTreeMap<NonZeroU64, K>,
    last: NonZeroU64,
}

impl<K> Resting<K> {
    pub(super) fn add(&mut self, key: K) -> Rest {
        self.last = self.last.saturating_add(1);
        self.keys.insert(self.last, key);
        Rest(self.last)
    }

    pub(super) fn remove(&mut self, rest: Option<Rest>) {
        if let Some(Rest(place)) = rest {
            self.keys.remove(&place);
        }
    }

    /// The key that has rested longest, if more than `most` rest.
    pub(super) fn forget_beyond(&mut self, most: usize) -> Option<K> {
        let oldest = (self.keys.len() > most).then(|| self.keys.pop_first());
        Some(oldest??.1)
    }
}

impl<K> Default for Resting<K> {
    fn default() -> Self {
        Self {
            keys: BTreeMap::new(),
            last: NonZeroU64::MIN,
        }
    }
}
