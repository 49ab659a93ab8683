//! Slows writers down while a job queue is behind.

mod limit;
mod signal;
mod tracker;

pub use signal::Signal;
pub use tracker::{JobTicket, JobTracker};

pub(crate) use limit::{Backlog, DEFAULT_MAX_WAIT, DEFAULT_QUEUE, Delay};
