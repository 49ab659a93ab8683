//! The bytes that admitted requests have reserved.

use std::collections::{BTreeMap, BTreeSet};

/// Sums are `u128`, so that no declared length can make them overflow.
#[derive(Debug, Default)]
pub(super) struct Reserved {
    requests: BTreeMap<u64, Entry>,
    bytes: u128,
    slow_bytes: u128,
    /// The slow uploads that have more than they need so far.
    with_spare: BTreeSet<u64>,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    bytes: u64,
    /// For an upload that is slow, what its bytes so far need.
    needed: Option<u64>,
}

impl Reserved {
    pub(super) fn bytes(&self) -> u64 {
        self.bytes.try_into().unwrap_or(u64::MAX)
    }

    pub(super) fn slow_bytes(&self) -> u64 {
        self.slow_bytes.try_into().unwrap_or(u64::MAX)
    }

    pub(super) fn len(&self) -> usize {
        self.requests.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    pub(super) fn bytes_of(&self, number: u64) -> Option<u64> {
        Some(self.requests.get(&number)?.bytes)
    }

    pub(super) fn add(&mut self, number: u64, bytes: u64) {
        self.file(
            number,
            Entry {
                bytes,
                needed: None,
            },
        );
    }

    pub(super) fn remove(&mut self, number: u64) {
        self.unfile(number);
    }

    /// The upload now needs this much, and gets it.
    pub(super) fn cover(&mut self, number: u64, needed: u64) {
        self.change(number, |it| {
            it.bytes = it.bytes.max(needed);
            it.needed = it.needed.and(Some(needed));
        });
    }

    pub(super) fn mark_slow(&mut self, number: u64, needed: u64) {
        self.change(number, |it| it.needed = Some(needed));
    }

    /// Its request is at work now, and will end in the server's own time.
    pub(super) fn mark_arrived(&mut self, number: u64) {
        self.change(number, |it| {
            it.bytes = it
                .needed
                .take()
                .map_or(it.bytes, |needed| needed.min(it.bytes));
        });
    }

    /// Takes from a slow upload what it does not need yet. False if none has any to spare.
    pub(super) fn trim_one(&mut self) -> bool {
        let Some(&number) = self.with_spare.first() else {
            return false;
        };
        self.change(number, |it| it.bytes = it.needed.unwrap_or(it.bytes));
        true
    }

    fn change(&mut self, number: u64, change: impl FnOnce(&mut Entry)) {
        if let Some(mut entry) = self.unfile(number) {
            change(&mut entry);
            self.file(number, entry);
        }
    }

    fn file(&mut self, number: u64, entry: Entry) {
        self.bytes += u128::from(entry.bytes);
        self.slow_bytes += entry.needed.map_or(0, |_| u128::from(entry.bytes));
        if entry.needed.is_some_and(|needed| needed < entry.bytes) {
            self.with_spare.insert(number);
        }
        self.requests.insert(number, entry);
    }

    fn unfile(&mut self, number: u64) -> Option<Entry> {
        let entry = self.requests.remove(&number)?;
        self.bytes -= u128::from(entry.bytes);
        self.slow_bytes -= entry.needed.map_or(0, |_| u128::from(entry.bytes));
        self.with_spare.remove(&number);
        Some(entry)
    }
}
