//! Clients and a backend in virtual time, with real layers between them.
//!
//! Times are in *units*, whose length the caller chooses. Tokio's timer rounds up to a millisecond,
//! so clients and the backend have exact timers of their own. Timers inside the layers keep that
//! rounding, as they do in production.

mod backend;
mod client;
mod machine;
mod random;
mod record;
mod world;

pub use backend::{Stack, stack};
pub use client::{Query, Retry, Style};
pub use machine::Machine;
pub use random::Random;
pub use record::{Record, goodput, percentile, share};
pub use world::{World, simulate};
