//! What every limit has: a name, counters and options.

mod allowance;
mod balance;
mod block;
mod common;
mod counters;
mod per;
mod sharing;
mod slot;
mod stats;
mod striped;

pub use allowance::Allowance;
pub use balance::Balance;
pub use block::EmergencyBlock;
pub use slot::Slot;
pub use stats::{Holder, MemoryStats, Stats};

pub(crate) use allowance::Account;
pub(crate) use balance::KeyBucket;
pub(crate) use block::Switch;
pub(crate) use common::{Callback, Options};
pub(crate) use counters::{Blocked, Counters, Gravity, Refusal};
#[cfg(feature = "policy")]
pub(crate) use per::KEYLESS_TO_WARN;
pub(crate) use per::{Found, Key, KnownApiKey, Per};
pub(crate) use sharing::Sharing;
pub(crate) use stats::WAIT_BOUNDS;
