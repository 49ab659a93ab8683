//! The buckets of one shard, in one flat array.
//!
//! A key's digest names a cache line of four places, and its bucket is there or shortly after. So a
//! look-up misses the cache once, and seldom takes a branch that the CPU cannot foresee. A general
//! hash table keeps its index apart and misses twice.

use std::hint::select_unpredictable;
use std::ops::{Index, IndexMut};

const GROUP: usize = 4;
/// Places that one step of a sweep covers.
pub(super) const BLOCK: usize = 16;

#[derive(Default)]
pub(super) struct Entries {
    /// A whole number of blocks, at most 60% in use and at least 43% once grown: 27 to 37 bytes a key.
    places: Places,
    len: usize,
}

#[derive(Default)]
struct Places(Box<[Group]>);

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Group([Entry; GROUP]);

#[derive(Clone, Copy, Default)]
pub(super) struct Entry {
    /// Never 0, which marks a free place.
    pub key: u64,
    pub full_at: u64,
}

impl Entries {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn blocks(&self) -> usize {
        self.places.len() / BLOCK
    }

    #[inline]
    pub(super) fn get_mut(&mut self, key: u64) -> Option<&mut u64> {
        let (mut group, groups) = (self.home(key) / GROUP, &mut *self.places.0);
        loop {
            let Group(entries) = groups.get(group)?;
            let pick = |found, at: usize| select_unpredictable(entries[at].key == key, at, found);
            let at = (1..GROUP).fold(0, pick);
            if entries[at].key == key {
                return Some(&mut groups[group].0[at].full_at);
            }
            // A group fills from its start, and only a full one passes keys on.
            if entries[GROUP - 1].key == 0 {
                return None;
            }
            group = if group + 1 < groups.len() {
                group + 1
            } else {
                0
            };
        }
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Entry> {
        self.places.iter_mut()
    }

    /// The key must be new.
    pub(super) fn insert(&mut self, entry: Entry) {
        if (self.len + 1) * 5 > self.places.len() * 3 {
            self.resize();
        }
        self.place(entry);
        self.len += 1;
    }

    /// Removes the entries of one block that `is_done` picks.
    pub(super) fn sweep(&mut self, block: usize, mut is_done: impl FnMut(Entry) -> bool) {
        for at in block * BLOCK..self.places.len().min((block + 1) * BLOCK) {
            while self.places[at].key != 0 && is_done(self.places[at]) {
                self.remove(at);
            }
        }
    }

    pub(super) fn shrink_if_sparse(&mut self) {
        if self.len.max(BLOCK) * 16 < self.places.len() {
            self.resize();
        }
    }

    fn resize(&mut self) {
        let places = ((self.len + 1) * 7 / 3).next_multiple_of(BLOCK);
        let new = Places(vec![Group::default(); places / GROUP].into());
        for entry in std::mem::replace(&mut self.places, new).iter_mut() {
            self.place(*entry);
        }
    }

    fn place(&mut self, entry: Entry) {
        let mut at = self.home(entry.key);
        while self.places[at].key != 0 {
            at = self.after(at);
        }
        self.places[at] = entry;
    }

    /// Moves later entries back over the gap, so that no search ends there too soon.
    fn remove(&mut self, mut gap: usize) {
        let size = self.places.len();
        let distance = |from: usize, to: usize| {
            if to >= from {
                to - from
            } else {
                to + size - from
            }
        };
        let mut at = self.after(gap);
        while self.places[at].key != 0 {
            if distance(self.home(self.places[at].key), at) >= distance(gap, at) {
                self.places[gap] = self.places[at];
                gap = at;
            }
            at = self.after(at);
        }
        self.places[gap] = Entry::default();
        self.len -= 1;
    }

    #[inline]
    fn home(&self, key: u64) -> usize {
        (((key >> 32) * self.places.0.len() as u64) >> 32) as usize * GROUP
    }

    #[inline]
    fn after(&self, at: usize) -> usize {
        if at + 1 == self.places.len() {
            0
        } else {
            at + 1
        }
    }
}

impl Places {
    #[inline]
    fn len(&self) -> usize {
        self.0.len() * GROUP
    }

    /// Those in use.
    fn iter_mut(&mut self) -> impl Iterator<Item = &mut Entry> {
        let all = self.0.iter_mut().flat_map(|group| &mut group.0);
        all.filter(|entry| entry.key != 0)
    }
}

impl Index<usize> for Places {
    type Output = Entry;

    fn index(&self, at: usize) -> &Entry {
        &self.0[at / GROUP].0[at % GROUP]
    }
}

impl IndexMut<usize> for Places {
    fn index_mut(&mut self, at: usize) -> &mut Entry {
        &mut self.0[at / GROUP].0[at % GROUP]
    }
}

#[cfg(all(test, not(weir_loom)))]
mod tests {
    use std::collections::HashMap;

    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..Config::with_cases(60) })]

        #[test]
        fn it_holds_what_a_map_would(steps in prop::collection::vec((any::<u64>(), 0..4u8), 1..400)) {
            let (mut entries, mut model) = (Entries::default(), HashMap::new());
            for (number, kind) in steps {
                if kind == 0 {
                    let block = number as usize % entries.blocks().max(1);
                    entries.sweep(block, |entry| entry.full_at % 3 > 0 && model.remove(&entry.key).is_some());
                    entries.shrink_if_sparse();
                } else {
                    // Some crowd at the end, so that searches wrap around.
                    let key = if kind == 1 { number | 0xfe << 56 | 1 } else { number | 1 };
                    prop_assert_eq!(entries.get_mut(key), None);
                    model.insert(key, number);
                    entries.insert(Entry { key, full_at: number });
                }
                prop_assert_eq!(entries.len(), model.len());
                for (key, full_at) in &model {
                    prop_assert_eq!(entries.get_mut(*key).copied(), Some(*full_at));
                }
            }
        }
    }
}
