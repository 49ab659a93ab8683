//! The kinds of limit: the state of each, and what it answers when it is asked about a request.
//! Layers and policies both ask these.

pub(crate) mod address;
mod answer;
pub(crate) mod backlog;
pub(crate) mod body;
pub(crate) mod check;
pub(crate) mod concurrency;
pub(crate) mod memory;
pub(crate) mod rate;
#[cfg_attr(not(feature = "redis"), allow(dead_code))]
pub(crate) mod store;

pub(crate) use answer::{Answer, Guard, Need, Stage, Wait};
