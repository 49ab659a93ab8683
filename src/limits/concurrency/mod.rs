//! Slots for the work in flight.

mod held;
mod limit;
mod need;
mod rehearsal;

pub(crate) use held::HeldSlots;
pub(crate) use limit::SlotLimit;
pub(crate) use need::SlotNeed;
