//! Tells the keys that write little from those that cause a backlog.

use std::collections::{HashMap, VecDeque};

use super::Flow;
use super::digest::map_of_digests;

/// The latest writes that count. In writes and not in seconds, so that it suits any rate.
const WINDOW: usize = 512;
/// The writes that the mean mostly rests on.
const MEMORY: f64 = 128.0;

type Counts = HashMap<u64, usize, ahash::RandomState>;

#[derive(Debug)]
pub(crate) struct Writers {
    /// Each write's parent, and its key within that.
    latest: VecDeque<(u64, u64)>,
    writes_by_key: Counts,
    keys_by_parent: Counts,
    /// The load of the key of an average write, so that many small keys do not drag it down.
    mean: f64,
}

impl Writers {
    /// Counts an attempt to write, and says whether its key has under half the mean load.
    ///
    /// Writes that are `waiting` count too: delaying a key that waits for its answers lowers its
    /// rate, which must not make it look modest.
    pub(crate) fn is_light(&mut self, flow: Flow, waiting: usize) -> bool {
        if self.latest.len() == WINDOW
            && let Some((parent, key)) = self.latest.pop_front()
            && count_down(&mut self.writes_by_key, key) == 0
        {
            count_down(&mut self.keys_by_parent, parent);
        }
        let key = flow.key.unwrap_or(0).rotate_left(1) ^ flow.parent;
        self.latest.push_back((flow.parent, key));
        let writes = self.writes_by_key.entry(key).or_default();
        let siblings = self.keys_by_parent.entry(flow.parent).or_default();
        *siblings += usize::from(*writes == 0);
        *writes += 1;
        // On two levels a key has only its part of its parent's share, so inventing keys gains nothing.
        let parts = if flow.parent == 0 {
            1.0
        } else {
            *siblings as f64
        };
        let load = parts * (*writes + waiting) as f64 / f64::from(flow.weight.max(1));
        self.mean += (load - self.mean) / MEMORY.min(self.latest.len() as f64);
        // Among keys that all write a few times, chance alone makes one count half of another.
        load + 3.0 * parts < self.mean / 2.0
    }
}

/// Gives what is left.
fn count_down(counts: &mut Counts, key: u64) -> usize {
    let left = counts.remove(&key).unwrap_or(1) - 1;
    if left > 0 {
        counts.insert(key, left);
    }
    left
}

impl Default for Writers {
    fn default() -> Self {
        Self {
            latest: VecDeque::with_capacity(WINDOW),
            writes_by_key: map_of_digests(),
            keys_by_parent: map_of_digests(),
            mean: 0.0,
        }
    }
}
