//! Token buckets, for requests, operations and bytes.

#[macro_use]
mod options;

#[cfg(feature = "policy")]
mod fine;
mod layer;
mod meter;
mod pace;
mod queue;
mod shared;
#[cfg_attr(not(feature = "redis"), allow(dead_code))]
mod store;
mod throughput;

pub use layer::RateLimitLayer;
#[cfg(any(feature = "policy", feature = "redis"))]
pub use store::OnFailure;
pub use throughput::ThroughputLayer;

#[cfg(feature = "policy")]
pub(crate) use fine::Deposit;
pub(crate) use meter::{Bill, Meter, Terms};
pub(crate) use pace::pace_body;
#[cfg(any(feature = "policy", feature = "redis"))]
pub(crate) use store::SharedStore;
#[cfg(feature = "redis")]
pub(crate) use store::{
    BucketId, Evidence, Refund, SharedAnswer, SharedBucket, SharedGrant, SharedReply,
};
