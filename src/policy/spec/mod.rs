//! The policy as a document: its values, and how they are read, checked and written.
//!
//! TOML, JSON, serde and the builders all produce one untyped tree (`node`). Only `read` turns a
//! tree into typed values, so each rule exists once. `write` goes the other way.

mod bounds;
#[macro_use]
mod builder;
mod edit;
mod error;
mod limit;
mod measure;
mod names;
mod needs;
mod node;
mod policy;
mod quantity;
mod read;
mod secrets;
mod sections;
mod syntax;
#[cfg(test)]
mod tests;
mod warnings;
mod write;

pub use builder::{LimitBuilder, PolicyBuilder};
pub(crate) use edit::edit_file;
pub use error::PolicyError;
pub use limit::Limit;
pub(crate) use limit::{KeyPart, Match};
pub(crate) use measure::{Concurrency, Counts, Measure};
pub(crate) use needs::Provided;
pub use policy::Policy;
pub(crate) use secrets::{RedisUrl, Secret};
pub(crate) use sections::{Clients, Connections, Response, Store};

use crate::limits::memory::{Amount, MemorySettings};
