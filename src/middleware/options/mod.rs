//! What every limit has: a name, counters, options, refusals and bounded waits.

mod advice;
mod allowance;
mod balance;
mod block;
#[cfg_attr(not(feature = "admin"), allow(dead_code))]
mod caller;
mod common;
mod counters;
mod per;
mod refusal;
mod report;
mod sharing;
mod slot;
mod stats;
mod stored_name;
mod striped;
mod usage;
mod wait;

pub use advice::{Advice, SlotAdvice};
pub use allowance::Allowance;
pub use balance::Balance;
pub use block::EmergencyBlock;
pub use report::Report;
pub use slot::Slot;
pub use stats::{Holder, MemoryStats, Stats};
pub use usage::{Usage, UsageAlert};

pub(crate) use allowance::Account;
pub(crate) use balance::KeyBucket;
pub(crate) use block::Switch;
#[cfg(feature = "policy")]
pub(crate) use caller::KeyLabel;
pub(crate) use caller::{Caller, ClientKey};
pub(crate) use common::{Callback, Options};
pub(crate) use counters::Counters;
#[cfg(feature = "policy")]
pub(crate) use per::KEYLESS_TO_WARN;
pub(crate) use per::Per;
pub(crate) use refusal::Refusal;
pub(crate) use sharing::Sharing;
pub(crate) use stored_name::{Listings, Stored};
pub(crate) use usage::usages;
pub(crate) use wait::{Deadline, NoTurn};
