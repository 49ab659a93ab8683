//! Admission control for HTTP and gRPC services, as tower layers.

#![forbid(unsafe_code)]

#[cfg(feature = "actix")]
pub mod actix;
#[cfg(feature = "admin")]
pub mod admin;
pub mod key;
pub mod listener;
#[cfg(feature = "metrics")]
pub mod metrics;
#[cfg(feature = "policy")]
pub mod policy;
#[cfg(feature = "redis")]
pub mod store;

#[cfg(any(feature = "admin", feature = "metrics"))]
mod figures;
mod layer;
mod limiter;
mod probe;
mod rejection;
mod request;
#[cfg(feature = "policy")]
mod search;

#[cfg(any(feature = "policy", feature = "redis"))]
pub use layer::OnFailure;
pub use layer::{
    BacklogLayer, BodyLimitLayer, ConcurrencyLimitLayer, EmergencyBlock, Handle, IpFilterLayer,
    JobTicket, JobTracker, LimitLayer, MemoryLayer, MemoryStats, OnTimeout, RateLimitLayer, Signal,
    Stats, ThroughputLayer, service,
};
pub use limiter::{Adaptive, Denied, KeyedRateLimiter, Quota, RateLimiter};
pub use probe::{MemoryProbe, MemoryReading};
pub use rejection::{Format, QuotaHeaders, Reason, Rejection, ResponseMapper};
pub use request::{AddressError, AddressList, Exempt, RequestHead};
