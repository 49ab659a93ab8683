use std::collections::HashMap;

use super::{Lock, MAX_WAITERS};

/// Counts waiters: in all, and for each bucket.
#[derive(Debug, Default)]
pub(crate) struct Headcount(Lock<(usize, HashMap<Option<u64>, usize>)>);

impl Headcount {
    /// Counts one more, unless the bucket has `own` already, or all together are at their cap.
    pub(crate) fn enter(&self, key: Option<u64>, own: usize) -> bool {
        let (in_all, by_key) = &mut *self.0.lock();
        let has_room = *in_all < own.max(MAX_WAITERS) && *by_key.get(&key).unwrap_or(&0) < own;
        if has_room {
            *in_all += 1;
            *by_key.entry(key).or_default() += 1;
        }
        has_room
    }

    pub(crate) fn leave(&self, key: Option<u64>) {
        let (in_all, by_key) = &mut *self.0.lock();
        *in_all -= 1;
        if let Some(len @ 2..) = by_key.remove(&key) {
            by_key.insert(key, len - 1);
        }
    }
}
