//! What all limits share. Each part uses only those above it.
//!
//! - `limit`: what every limit has: a name, counters and options.
//! - `body`: a request's body under the rules of limits.
//! - `contract`: what a layer and the service expect of each other.
//! - `decision`: the staged decision, and what an admitted request has taken.
//! - `layer`: what makes a layer one limit, and its handle.
//! - `service`: the one service, future and response body that carry a decision out.
//! - `together`: several layers as one.

pub(crate) mod body;
pub(crate) mod contract;
pub(crate) mod decision;
pub(crate) mod layer;
pub(crate) mod options;
pub mod service;
pub(crate) mod stack;
