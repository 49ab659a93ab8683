//! Slots for the work in flight.

mod held;
mod limit;
mod need;

pub(crate) use held::HeldSlots;
pub(crate) use limit::SlotLimit;
pub(crate) use need::SlotNeed;
