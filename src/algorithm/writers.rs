//! Tells the keys that write little from those that cause a backlog.

use std::collections::{HashMap, VecDeque};

use super::digest::map_of_digests;

/// The latest writes that count. In writes and not in seconds, so that it suits any rate.
const WINDOW: usize = 512;
/// The writes that the mean mostly rests on.
const MEMORY: f64 = 128.0;

#[derive(Debug)]
pub(crate) struct Writers {
    latest: VecDeque<u64>,
    counts: HashMap<u64, usize, ahash::RandomState>,
    /// The load of the key of an average write, so that many small keys do not drag it down.
    mean: f64,
}

impl Writers {
    /// Counts an attempt to write, and says whether its key has under half the mean load.
    ///
    /// Writes that are `waiting` count too: delaying a key that waits for its answers lowers its
    /// rate, which must not make it look modest.
    pub(crate) fn is_light(&mut self, key: u64, weight: u32, waiting: usize) -> bool {
        if self.latest.len() == WINDOW
            && let Some(oldest) = self.latest.pop_front()
            && let Some(count @ 2..) = self.counts.remove(&oldest)
        {
            self.counts.insert(oldest, count - 1);
        }
        self.latest.push_back(key);
        let count = self.counts.entry(key).or_default();
        *count += 1;
        let load = (*count + waiting) as f64 / f64::from(weight.max(1));
        self.mean += (load - self.mean) / MEMORY.min(self.latest.len() as f64);
        // Among keys that all write a few times, chance alone makes one count half of another.
        load + 3.0 < self.mean / 2.0
    }
}

impl Default for Writers {
    fn default() -> Self {
        Self {
            latest: VecDeque::with_capacity(WINDOW),
            counts: map_of_digests(),
            mean: 0.0,
        }
    }
}
