//! Slows writers down while a job queue is behind.

mod layer;
mod limit;
mod signal;
mod tracker;

pub use layer::BacklogLayer;
pub use signal::Signal;
pub use tracker::{JobTicket, JobTracker};

#[cfg(feature = "policy")]
pub(crate) use limit::{Backlog, DEFAULT_MAX_WAIT, DEFAULT_QUEUE};
