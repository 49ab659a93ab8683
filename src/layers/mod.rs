//! The layer of each kind of limit: its options, and how it reads a request to ask its limit.

#[macro_use]
mod options;
#[macro_use]
mod buckets;

pub(crate) mod address;
mod automatic;
pub(crate) mod backlog;
pub(crate) mod body;
pub(crate) mod check;
pub(crate) mod concurrency;
pub(crate) mod download;
pub(crate) mod memory;
pub(crate) mod rate;
pub(crate) mod throughput;
