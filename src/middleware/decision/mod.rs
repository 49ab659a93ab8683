//! One decision for each request, whether it meets one layer, a `Limits` or a policy.
//!
//! Each limit is asked once, and says on the [`Stages`] what it needs. Whatever the limits' names
//! and order, that happens in these stages:
//!
//! 1. What answers at once: address lists, the block, caps, local buckets, and refusals remembered
//!    from a store. If several refuse, the one with the longest wait is the answer.
//! 2. Shared buckets, a key's own before a total. Only what passes locally costs a round trip.
//! 3. Waits for tokens and for the backlog, then memory, then the arrival of a small body. No slot
//!    is taken meanwhile.
//! 4. Slots, a key's own before a total, so that a key's waiters take nothing that others need.
//!
//! All that is taken goes into the [`Admission`], and goes back when that is dropped. So a
//! refusal, a panic or a client that leaves needs no undoing.

mod admission;
mod agenda;
mod client;
mod further;
mod occupancy;
mod receipt;
mod retained;
mod slots;
mod stages;
mod tokens;

pub use admission::Admission;
pub use retained::UntilBodyEnds;
pub use stages::Stages;

pub(crate) use admission::Inspector;
pub(crate) use agenda::{Stage, Step};
pub(crate) use occupancy::{Occupancy, Timing, Usage};
pub(crate) use receipt::{ChargeIf, Issuer, Listing, Receipt, StoreRefund, Stub};
pub(crate) use slots::{NoRoomForKey, Rank, SlotSource};

/// For several limits at once. A request that takes more still allocates nothing; see `further`.
pub(crate) type WideAdmission = Admission<4, UntilBodyEnds>;
