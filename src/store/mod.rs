#![doc = include_str!("../../docs/fleets.md")]

#[cfg(feature = "policy")]
mod board;
mod builder;
mod cause;
mod client;
mod connection;
mod debt;
mod driver;
mod errand;
mod error;
mod key_name;
mod known;
mod link;
mod one_key;
mod pipe;
#[cfg(feature = "policy")]
mod policy;
mod probe;
mod program;
mod recent_use;
mod redis_store;
mod script;
mod sentinel;
mod serve;
mod slots;
mod stats;
mod table;

pub use builder::RedisStoreBuilder;
pub use error::StoreError;
pub use redis_store::RedisStore;
pub use stats::StoreStats;

#[cfg(all(feature = "policy", feature = "admin"))]
pub(crate) use board::Report;
#[cfg(feature = "policy")]
pub(crate) use {board::REPORT_LIFE, board::START_BYTES, driver::spawn_logged};

/// From a seed that std has from the operating system.
pub(crate) fn random() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ())
}
