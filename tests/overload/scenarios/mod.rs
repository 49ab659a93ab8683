//! Overloads, each with the figures that the layers must reach in it.
//!
//! A unit of time is a millisecond at the usual scale. Unless a scenario says otherwise, 8 workers
//! answer queries of 20 ms ± 20%, arrivals are Poisson, and clients give up after a second.

pub mod adaptive;
pub mod automatic;
mod figure;
pub mod slots;
pub mod waits;

use std::time::Duration;

use tower_weir::key::ApiKey;
use tower_weir::{ConcurrencyLimitLayer, Limits};

use crate::simulation::{Machine, Query, Record, World, simulate};
pub use figure::Figure;

const SECOND: f64 = 1_000.0;
const WORKERS: usize = 8;
const WORK: f64 = 20.0;
/// The queries a unit that the workers can answer.
const CAPACITY: f64 = WORKERS as f64 / WORK;
/// The group in the records whose figures count, where others cause the overload.
const POLITE: usize = 1;

/// One run of a scenario.
#[derive(Clone, Copy, Debug)]
pub struct Trial {
    pub seed: u64,
    /// Multiplies every time, and divides every rate.
    pub scale: f64,
    /// Shortens the run, for a debug build. Loads and targets stay.
    pub quick: bool,
    /// Puts `Limits::automatic()` in place of the scenario's own concurrency limit.
    pub automatic: bool,
}

impl Trial {
    fn simulate(self, machine: Machine, set_up: impl FnOnce(&World)) -> Vec<Record> {
        let unit = Duration::from_millis(1).mul_f64(self.scale);
        simulate(unit, self.seed, machine, set_up)
    }

    fn limits(self, by_hand: ConcurrencyLimitLayer) -> Limits {
        match self.automatic {
            true => Limits::automatic(),
            false => Limits::new().with(by_hand),
        }
    }

    /// The length of a run, from its seconds in full and when it is quick.
    fn seconds(self, full: f64, quick: f64) -> f64 {
        SECOND * if self.quick { quick } else { full }
    }
}

/// A query whose client gives up after a second.
fn query(work: f64) -> Query {
    Query::new(work, SECOND)
}

/// A query whose client never gives up.
fn patient(work: f64) -> Query {
    Query::new(work, f64::INFINITY)
}

/// The queue that the manual has.
fn with_fair_queue(world: &World, layer: ConcurrencyLimitLayer) -> ConcurrencyLimitLayer {
    let max_wait = world.duration(5.0 * SECOND);
    layer.queue(1_000, max_wait).fair_by(ApiKey::new())
}

/// The polite clients' requests from the time `from` on.
fn polite_from(records: &[Record], from: f64) -> impl Iterator<Item = &Record> + Clone {
    let counts = move |record: &&Record| record.group == POLITE && record.sent >= from;
    records.iter().filter(counts)
}
