//! What every limit has: a name, counters and options.

mod allowance;
mod balance;
mod block;
mod counter;
mod ledger;
mod options;
mod per;
mod sharing;
mod slot;
mod stats;

pub use allowance::Allowance;
pub use balance::Balance;
pub use block::EmergencyBlock;
pub use slot::Slot;
pub use stats::{Holder, MemoryStats, Stats};

pub(crate) use allowance::Account;
pub(crate) use balance::KeyBucket;
pub(crate) use block::Switch;
pub(crate) use ledger::{Blocked, Gravity, Ledger, Refusal};
pub(crate) use options::{Callback, Options};
#[cfg(feature = "policy")]
pub(crate) use per::KEYLESS_TO_WARN;
pub(crate) use per::{Found, Key, KnownApiKey, Per};
pub(crate) use sharing::Sharing;
pub(crate) use stats::WAIT_BOUNDS;
