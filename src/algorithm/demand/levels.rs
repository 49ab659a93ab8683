//! How many of its key's slots were in use whenever a request began.

use super::Percentiles;
use crate::algorithm::Nanos;

/// Higher levels count as the highest that was seen.
const MAX_LEVEL: u64 = 4_096;

#[derive(Clone, Debug)]
pub(crate) struct Levels {
    pub since: Nanos,
    counts: Vec<u64>,
    highest: u64,
}

impl Levels {
    pub(crate) fn new(since: Nanos) -> Self {
        Self {
            since,
            counts: Vec::new(),
            highest: 0,
        }
    }

    pub(crate) fn add(&mut self, used: u64) {
        let at = used.min(MAX_LEVEL) as usize;
        if at >= self.counts.len() {
            self.counts.resize(at + 1, 0);
        }
        self.counts[at] += 1;
        self.highest = self.highest.max(used);
    }

    pub(crate) fn requests(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub(crate) fn spread(&self) -> Percentiles {
        Percentiles::of(self.requests(), |nth| {
            let mut below = 0;
            let level = self.counts.iter().position(|count| {
                below += count;
                below > nth
            });
            let level = level.map(|it| it as u64).filter(|it| *it < MAX_LEVEL);
            level.unwrap_or(self.highest) as f64
        })
    }
}
