#![doc = include_str!("../../docs/fleets.md")]

mod allowance;
mod builder;
mod cause;
mod client;
mod connection;
mod debt;
mod driver;
mod error;
mod key_name;
mod link;
mod pipe;
#[cfg(feature = "policy")]
mod policy;
mod probe;
mod recent_use;
mod redis_store;
mod script;
mod stats;
mod table;

pub use builder::RedisStoreBuilder;
pub use error::StoreError;
pub use redis_store::RedisStore;
pub use stats::StoreStats;
