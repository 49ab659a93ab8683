//! Holds large requests while memory is short.

#[cfg(feature = "policy")]
mod counted;
mod limit;
mod sampler;
mod settings;
mod upload;

pub use settings::OnTimeout;

pub(crate) use limit::{MemoryLimit, MemoryNeed};
pub(crate) use settings::{Amount, MemorySettings};
pub(crate) use upload::MemoryRule;
