//! The limiters. They know no HTTP, and are handed the time or a clock.

mod adaptive;
mod buckets;
mod budget;
mod calendar;
mod clock;
mod demand;
mod denied;
mod digest;
mod digest_map;
mod direct;
mod entries;
mod fair_queue;
mod headcount;
mod histogram;
mod quota;
mod rate;
mod records;
mod resting;
mod slots;
mod sync;
mod table;
mod writers;

#[cfg(all(test, not(weir_loom)))]
mod model_tests;

pub use adaptive::Adaptive;
pub(crate) use adaptive::CORES;
pub use demand::{Percentiles, QuotaAdvice};
pub use denied::Denied;
pub use direct::{KeyedRateLimiter, RateLimiter};
pub use fair_queue::Criticality;
pub use quota::Quota;

pub(crate) use adaptive::Outcome;
pub(crate) use buckets::Buckets;
pub(crate) use budget::{Budget, Entered as BudgetEntered, Hold, Reservation};
pub(crate) use calendar::{Calendar, Dates, Period, system_time};
pub(crate) use clock::{Clock, Nanos, Now, deadline_after, nanos};
pub(crate) use demand::{Levels, Sample};
pub(crate) use digest::{digest, hasher};
pub(crate) use fair_queue::Flow;
pub(crate) use headcount::Headcount;
pub(crate) use histogram::Histogram;
pub(crate) use rate::{Ask, Charge, Grant, Holdings, Level, Shortfall};
pub(crate) use records::{Ban, KeyStatus, Records, Tally};
pub(crate) use slots::{
    Capacity, ClaimRef, Entered, Holding, NoSlot, Origin, Permit, Pin, Queue, Side, SlotAsk, Slots,
    Whose,
};
#[cfg_attr(not(feature = "redis"), allow(unused_imports))]
pub(crate) use slots::{KeyShare, ShareState};
pub(crate) use sync::Lock;
pub(crate) use writers::Writers;

/// How many keys a limit tells apart unless it is told otherwise.
pub(crate) const DEFAULT_MAX_KEYS: usize = 1_000_000;
/// Each key has its own queue; this bounds those of one limit together, unless one alone is longer.
pub(crate) const MAX_WAITERS: usize = 100_000;
/// A queue that takes this long to empty is no mere burst, and a refusal is a sign for as long.
const OVERLOAD: Nanos = 1_000_000_000;
/// A shorter poll of a handler holds no one up.
pub(crate) const LONG_POLL: Nanos = 100_000;
