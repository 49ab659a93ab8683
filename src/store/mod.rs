//! Limits that hold for a whole fleet, kept in Redis.
//!
//! Each instance counts by itself, so n instances allow n times a limit. Pass one [`RedisStore`] to
//! `shared` on each rate, throughput, download or concurrency layer that should hold for all of them.
//!
//! ```no_run
//! use tower_weir::store::RedisStore;
//! use tower_weir::{ConcurrencyLimitLayer, Quota, RateLimitLayer, key::ApiKey};
//!
//! let store = RedisStore::builder("redis://127.0.0.1:6379").secret("the same everywhere").build()?;
//! let plan = RateLimitLayer::new(Quota::per_minute(6_000)).per(ApiKey::new()).name("plan").shared(&store);
//! let backend = ConcurrencyLimitLayer::new(12).name("backend").shared(&store);
//! # Ok::<_, tower_weir::store::StoreError>(())
//! ```
//!
//! Limits of one name share what they count, so give each its own. Queues stay local. While Redis is
//! away, requests do not wait for it, and [`OnFailure`](crate::OnFailure) decides. A policy makes its
//! own store from its `[store]` section.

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
mod eviction;
mod key_name;
mod known;
mod link;
mod offline;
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
