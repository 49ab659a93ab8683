//! What all limits share. Each part uses only those above it.
//!
//! - `limit`: what every limit has: a name, counters, options and a handle.
//! - `body`: a request's body under the rules of limits.
//! - `contract`: what a layer and the service expect of each other.
//! - `service`: the one service, future and response body that carry a decision out.

pub(crate) mod body;
pub(crate) mod contract;
pub(crate) mod limit;
pub mod service;
