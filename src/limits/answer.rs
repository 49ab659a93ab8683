//! What a limit says about a request.

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use sync_wrapper::SyncWrapper;

use super::backlog::Delay;
use super::check::PendingCheck;
use super::concurrency::{HeldSlots, SlotNeed};
use super::memory::{MemoryNeed, MemoryRule};
use super::rate::{Booking, Download, Receipt, SharedTokens};
use crate::middleware::body::BodyRule;
use crate::middleware::options::{Deadline, Refusal};

/// Whatever an answer has taken goes back when it is dropped.
#[must_use]
pub(crate) enum Answer {
    /// The request may go on, and takes nothing.
    Pass,
    Tokens(Receipt),
    Slots(HeldSlots),
    Memory(Box<MemoryRule>),
    /// Anything else that is to last until the response has ended.
    Guard(Guard),
    /// The request may go on, and its body must pass this as it streams.
    Rule(Box<dyn BodyRule>),
    /// The request may go on, and its response must pass this as it streams.
    Download(Box<Download>),
    Need(Need),
    Refuse(Refusal),
}

/// Wrapped, since it goes with a response's body, which has to be `Sync`.
pub(crate) type Guard = SyncWrapper<Box<dyn Send>>;

impl Answer {
    pub(crate) fn guard(guard: impl Send + 'static) -> Self {
        Self::Guard(SyncWrapper::new(Box::new(guard)))
    }
}

/// What a request needs and cannot have yet, since that may take a wait.
pub(crate) enum Need {
    SharedTokens(Box<SharedTokens>),
    Check(Box<PendingCheck>),
    Booking(Box<Booking>),
    Delay(Box<Delay>),
    Memory(MemoryNeed),
    Slots(SlotNeed),
}

/// The order in which needs are met.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    /// A key's own bucket in a store.
    OwnBucket,
    /// A bucket in a store for all keys. A flood that its own bucket refuses never reaches it.
    TotalBucket,
    /// Verdicts that take a wait. They cost the user's own systems, which no refused request should.
    Check,
    /// Booking tokens ahead, and delays. Others queue behind a booking, which then cannot be given
    /// back, so it is made only when no bucket is left to refuse.
    Booking,
    Memory,
    Slots,
}

pub(crate) type Wait = BoxFuture<'static, Result<Answer, Refusal>>;

impl Need {
    pub(crate) fn stage(&self) -> Stage {
        match self {
            Self::SharedTokens(tokens) if tokens.has_key() => Stage::OwnBucket,
            Self::SharedTokens(_) => Stage::TotalBucket,
            Self::Check(_) => Stage::Check,
            Self::Booking(_) | Self::Delay(_) => Stage::Booking,
            Self::Memory(_) => Stage::Memory,
            Self::Slots(_) => Stage::Slots,
        }
    }

    /// Gives the limit's next answer, which may be a need of a later stage.
    pub(crate) fn meet(self, deadline: Deadline) -> Wait {
        match self {
            Self::SharedTokens(tokens) => tokens.take().map(Ok).boxed(),
            Self::Check(check) => check.wait(deadline).boxed(),
            Self::Booking(booking) => booking.wait(deadline).boxed(),
            Self::Delay(delay) => delay.wait(deadline).boxed(),
            Self::Memory(memory) => memory.wait(deadline).boxed(),
            Self::Slots(slots) => slots.wait(deadline).boxed(),
        }
    }
}
