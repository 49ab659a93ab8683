use super::digest_map::DigestMap;
use super::{Lock, MAX_WAITERS};

/// Counts waiters: in all, and for each bucket.
#[derive(Debug, Default)]
pub(crate) struct Headcount(Lock<(usize, DigestMap<usize>)>);

impl Headcount {
    /// Counts one more, unless the bucket has `own` already, or all together are at their cap.
    pub(crate) fn enter(&self, key: Option<u64>, own: usize) -> bool {
        let ((in_all, by_key), key) = (&mut *self.0.lock(), key.unwrap_or(0));
        let count = *by_key.get(key).unwrap_or(&0);
        let has_room = *in_all < own.max(MAX_WAITERS) && count < own;
        if has_room {
            *in_all += 1;
            by_key.insert(key, count + 1);
        }
        has_room
    }

    /// Those of one bucket, and those of all.
    pub(crate) fn counts(&self, key: Option<u64>) -> (usize, usize) {
        let (in_all, by_key) = &*self.0.lock();
        (*by_key.get(key.unwrap_or(0)).unwrap_or(&0), *in_all)
    }

    pub(crate) fn leave(&self, key: Option<u64>) {
        let ((in_all, by_key), key) = (&mut *self.0.lock(), key.unwrap_or(0));
        *in_all -= 1;
        if let Some(count @ 2..) = by_key.remove(key) {
            by_key.insert(key, count - 1);
        }
    }
}
