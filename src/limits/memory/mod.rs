//! Holds large requests while memory is short.

mod layer;
mod limit;
mod sampler;
mod settings;
mod upload;

pub use layer::MemoryLayer;
pub use settings::OnTimeout;

pub(crate) use limit::MemoryLimit;
pub(crate) use settings::{Amount, MemorySettings};
