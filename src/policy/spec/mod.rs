//! The policy as a document: its values, and how they are read, checked and written.
//!
//! TOML, JSON, serde and the builders all produce one untyped tree (`node`). Only `read` turns a
//! tree into typed values, so each rule exists once. `write` goes the other way.

mod bounds;
#[macro_use]
mod builder;
mod backlog;
mod bans;
mod edit;
mod error;
mod follow;
mod jwt;
mod limit;
mod measure;
mod needs;
mod node;
mod outside;
mod policy;
mod quantity;
mod read;
mod secrets;
mod sections;
#[cfg(feature = "redis")]
mod shared;
mod summary;
mod syntax;
mod table;
#[cfg(test)]
mod tests;
mod warnings;
mod write;

pub(crate) use backlog::{BacklogSettings, SignalSettings};
#[cfg(feature = "admin")]
pub(crate) use bans::Ban;
pub(crate) use bans::Bans;
pub use builder::{LimitBuilder, PolicyBuilder};
pub(crate) use edit::edit_file;
pub use error::PolicyError;
pub(crate) use follow::{DISK, Figure, FollowSettings, TASK_AGE, TASKS};
pub(crate) use jwt::JwtSettings;
pub use limit::Limit;
pub(crate) use limit::{KeyPart, Match, Plan};
pub(crate) use measure::{Concurrency, Counts, Measure};
pub(crate) use needs::Provided;
pub use policy::Policy;
#[cfg(feature = "admin")]
pub(crate) use quantity::parse_duration;
pub(crate) use secrets::{RedisUrl, Secret};
pub(crate) use sections::{Clients, Connections, Response, Store};

use crate::limits::memory::{Amount, MemorySettings};
