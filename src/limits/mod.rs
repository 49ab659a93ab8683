//! The kinds of limit. Each folder has one kind's layer and its decision.

#[macro_use]
mod options;

pub(crate) mod address;
pub(crate) mod backlog;
pub(crate) mod body;
pub(crate) mod concurrency;
pub(crate) mod memory;
pub(crate) mod rate;
#[cfg_attr(not(feature = "redis"), allow(dead_code))]
pub(crate) mod store;
