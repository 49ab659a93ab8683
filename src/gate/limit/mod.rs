//! What every limit has: a name, counters and options.

mod block;
mod counter;
mod ledger;
mod options;
mod per;
mod stats;

pub use block::EmergencyBlock;
pub use stats::{MemoryStats, Stats};

pub(crate) use block::Switch;
pub(crate) use ledger::{Gravity, Ledger, Refusal};
pub(crate) use options::{Callback, Options};
pub(crate) use per::{Key, Per};
