//! Slots for the work in flight.

mod layer;
mod limit;
mod shared;

pub use layer::ConcurrencyLimitLayer;

pub(crate) use limit::SlotLimit;
