//! What every limit has: a name, counters, options and a handle.

mod block;
mod counter;
mod handle;
mod ledger;
mod options;
mod per;
mod stats;

pub use block::EmergencyBlock;
pub use handle::{Handle, LimitLayer};
pub use stats::{MemoryStats, Stats};

pub(crate) use block::Switch;
pub(crate) use handle::Single;
pub(crate) use ledger::{Ledger, Refusal};
pub(crate) use options::{Callback, Options, Screened};
pub(crate) use per::{Key, Per};
