//! What all limits share. Each part uses only those above it.
//!
//! - `options`: what every limit has: a name, counters, options, refusals and bounded waits.
//! - `body`: a request's body under the rules of limits.
//! - Here come the kinds of limit, in `crate::limits`.
//! - `decision`: asks the limits, waits for what they need, and owns what the request has taken.
//! - `limit`: what makes a layer one limit.
//! - `handle`: reads and changes a layer's limit while it runs.
//! - `service`: the one service, future and response body that carry a decision out.
//! - `stack`: several layers as one.

pub(crate) mod body;
pub(crate) mod decision;
pub(crate) mod handle;
pub(crate) mod limit;
pub(crate) mod options;
pub mod service;
pub(crate) mod stack;
