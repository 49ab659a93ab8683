//! What a meter needs of a store that several instances share.

use std::any::Any;
use std::fmt::Debug;
use std::pin::Pin;

use crate::limiter::{Ask, Level, Nanos, Quota, Shortfall};
use crate::rejection::Unit;

/// What a shared limit does while its store is away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnFailure {
    /// Each instance applies the whole quota by itself.
    #[default]
    Local,
    /// Everything passes.
    Admit,
    /// Refuse with 503 `store_unavailable`.
    Reject,
}

pub(crate) trait SharedStore: Any + Debug + Send + Sync {
    fn take(&self, bucket: SharedBucket<'_>, ask: Ask) -> SharedReply;
}

pub(crate) struct SharedBucket<'a> {
    pub limit: &'a str,
    pub unit: Unit,
    pub key: &'a [u8],
    pub quota: Quota,
}

pub(crate) enum SharedReply {
    Now(SharedAnswer),
    Later(Pin<Box<dyn Future<Output = SharedAnswer> + Send>>),
}

pub(crate) enum SharedAnswer {
    Granted(SharedGrant),
    Refused(Shortfall),
    Away(OnFailure),
}

pub(crate) struct SharedGrant {
    pub wait: Nanos,
    pub level: Level,
    pub refund: Box<dyn FnOnce() + Send>,
}
