//! Caps long requests by their own durations, for a service that has no others.
//!
//! Long polls end after any time at all, whatever their number. Work that queues in the backend is
//! different: even the shortest of a batch then takes far longer than they used to.

use super::baseline::UNLOADED;
use super::{Nanos, Outcome};

const BATCH: u32 = 16;
/// How many times their usual duration they may take.
const TOLERANCE: f64 = 2.0;
const LEAST: u64 = 2;

#[derive(Debug, Default)]
pub(super) struct Durations {
    /// The lowest geometric mean of a batch.
    usual: Option<f64>,
    most: Option<u64>,
    batch: Option<Batch>,
}

#[derive(Debug)]
struct Batch {
    since: Nanos,
    served: u32,
    failed: u32,
    shortest: Nanos,
    log_sum: f64,
}

impl Durations {
    pub(super) fn most(&self) -> u64 {
        self.most.unwrap_or(u64::MAX)
    }

    pub(super) fn add(&mut self, took: Nanos, now: Nanos, outcome: Outcome) {
        // That is how an event stream ends.
        if outcome == Outcome::Unfinished {
            return;
        }
        let batch = self.batch.get_or_insert(Batch {
            since: now,
            served: 0,
            failed: 0,
            shortest: Nanos::MAX,
            log_sum: 0.0,
        });
        batch.served += u32::from(outcome == Outcome::Success);
        batch.failed += u32::from(outcome != Outcome::Success);
        batch.shortest = batch.shortest.min(took);
        batch.log_sum += (took.max(1) as f64).ln();
        if let Some(batch) = self.batch.take_if(|it| it.served + it.failed == BATCH) {
            self.judge(&batch, now);
        }
    }

    fn judge(&mut self, batch: &Batch, now: Nanos) {
        let mean = (batch.log_sum / f64::from(BATCH)).exp();
        // At the least number, nothing queues.
        let known = self.usual.filter(|_| self.most != Some(LEAST));
        let usual = *self.usual.insert(known.map_or(mean, |it| it.min(mean)));
        self.most = if batch.shortest as f64 > TOLERANCE * usual || batch.failed > batch.served {
            // By Little's law.
            let rate = f64::from(batch.served) / now.saturating_sub(batch.since).max(1) as f64;
            Some(((0.75 * TOLERANCE * usual * rate) as u64).max(LEAST))
        } else if batch.shortest as f64 > UNLOADED * usual {
            self.most
        } else {
            self.most.map(|most| most.saturating_add(1 + most / 4))
        };
    }
}
