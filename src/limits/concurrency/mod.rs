//! Slots for the work in flight.

mod layer;
mod limit;

pub use layer::ConcurrencyLimitLayer;

pub(crate) use limit::SlotLimit;
