//! Token buckets, for requests, operations and bytes.

#[macro_use]
mod options;

mod account;
#[cfg(feature = "policy")]
mod fine;
mod layer;
mod meter;
mod one_key;
mod pace;
mod queue;
mod shared;
mod throughput;

pub use layer::RateLimitLayer;
pub use throughput::ThroughputLayer;

pub(crate) use account::LaterCost;
#[cfg(feature = "policy")]
pub(crate) use fine::Deposit;
pub(crate) use meter::{Bill, Meter, Terms};
pub(crate) use pace::pace_body;
