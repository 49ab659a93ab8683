//! The layers: one small file each, over what they share.
//!
//! - `limit/`: what every limit has (name, counters, options, handle).
//! - `decide/`: the one place where each kind of limit is decided.
//! - `service/`: the one service, future and bodies that carry a decision out.

#[macro_use]
pub(crate) mod limit;
#[macro_use]
mod bucket_layer;

pub(crate) mod decide;
pub(crate) mod gate;
pub mod service;

mod backlog;
mod body_limit;
mod concurrency;
mod ip_filter;
mod memory;
mod rate;
mod throughput;

pub use backlog::{BacklogLayer, JobTicket, JobTracker, Signal};
pub use body_limit::BodyLimitLayer;
pub use concurrency::ConcurrencyLimitLayer;
#[cfg(any(feature = "policy", feature = "redis"))]
pub use decide::OnFailure;
pub use decide::OnTimeout;
pub use ip_filter::IpFilterLayer;
pub use limit::{EmergencyBlock, Handle, LimitLayer, MemoryStats, Stats};
pub use memory::MemoryLayer;
pub use rate::RateLimitLayer;
pub use throughput::ThroughputLayer;
