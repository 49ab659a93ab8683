//! The one place where each kind of limit is decided, for single layers and policies alike.

mod addresses;
mod cap;
mod memory;
mod memory_rule;
mod meter;
mod pace;
mod paid;
mod seats;
#[cfg_attr(not(feature = "redis"), allow(dead_code))]
mod shared;

pub use memory::OnTimeout;
#[cfg(any(feature = "policy", feature = "redis"))]
pub use shared::OnFailure;

pub(crate) use addresses::refuse_address;
pub(crate) use cap::cap_body;
pub(crate) use memory::{Amount, MemoryLimit, MemorySettings, Reserved};
pub(crate) use meter::{Account, Meter, Terms};
pub(crate) use pace::pace_body;
pub(crate) use paid::Paid;
pub(crate) use seats::{Occupied, Seat, Seats};
#[cfg(any(feature = "policy", feature = "redis"))]
pub(crate) use shared::SharedStore;
#[cfg(feature = "redis")]
pub(crate) use shared::{SharedAnswer, SharedBucket, SharedGrant, SharedReply};
