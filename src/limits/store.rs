//! What limits need of a store that several instances share.

use std::any::Any;
use std::fmt::Debug;
use std::sync::Arc;

use futures_util::future::{BoxFuture, Either, Ready};

use crate::algorithm::{Ask, Holdings, KeyShare, Level, Nanos, Quota, Shortfall};
use crate::middleware::options::Listings;
use crate::rejection::Unit;

/// What a shared limit does while its store is away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnFailure {
    /// Each instance applies the whole quota, or all the slots, by itself.
    #[default]
    Local,
    /// Everything passes.
    Admit,
    /// Refuse with 503 `store_unavailable`.
    Reject,
}

pub(crate) trait SharedStore: Any + Debug + Send + Sync {
    fn listings(&self) -> &Arc<Listings>;

    fn id(&self, bucket: SharedBucket<'_>) -> BucketId;

    /// The refusal that this instance can tell with no round trip, if any. It takes nothing.
    fn foresee(&self, id: &BucketId, ask: Ask, evidence: Evidence) -> Option<SharedAnswer>;

    fn take(&self, id: &BucketId, ask: Ask) -> SharedReply;

    /// Takes tokens for work that is done, in the background, unless the store is away.
    fn charge(&self, id: &BucketId, cost: u64) -> Result<(), OnFailure>;

    /// With `has_plans`, under the quota that is stored, if any. An error says why it failed.
    fn holdings(
        &self,
        bucket: SharedBucket<'_>,
        has_plans: bool,
    ) -> BoxFuture<'static, Result<Holdings, String>>;

    fn reset(&self, bucket: SharedBucket<'_>) -> BoxFuture<'static, Result<(), String>>;

    /// What to do instead, while the store is away.
    fn outage(&self) -> Option<OnFailure>;

    /// Keeps `share` at this instance's part of the fleet's slots for `key`, for as long as it has requests.
    fn tend_slots(&self, limit: &str, unit: Unit, key: &[u8], share: KeyShare);
}

/// With the quota, so that nothing known under one quota answers for another.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct BucketId {
    pub name: String,
    pub quota: Quota,
}

/// What is enough to foresee a refusal.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Evidence {
    /// A recent refusal, or asks on their way that will drain the bucket.
    Fresh,
    /// Also an old reading, or that the store is away.
    Any,
}

pub(crate) struct SharedBucket<'a> {
    pub limit: &'a str,
    pub unit: Unit,
    pub key: &'a [u8],
    pub quota: Quota,
}

/// The answer now, or after a round trip.
pub(crate) type SharedReply = Either<Ready<SharedAnswer>, BoxFuture<'static, SharedAnswer>>;

pub(crate) enum SharedAnswer {
    Granted(SharedGrant),
    Refused(Shortfall),
    Away(OnFailure),
}

pub(crate) struct SharedGrant {
    pub wait: Nanos,
    pub level: Level,
    pub refund: Refund,
}

pub(crate) type StoreRefund = Box<dyn FnOnce() + Send + Sync>;

/// Gives a grant's tokens back when it is dropped, as when the request has left meanwhile. It must
/// not be dropped under the store's own lock.
#[derive(Default)]
pub(crate) struct Refund(pub Option<StoreRefund>);

impl Refund {
    pub(crate) fn into_call(mut self) -> StoreRefund {
        self.0.take().unwrap_or_else(|| Box::new(|| ()))
    }
}

impl Drop for Refund {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|refund| refund());
    }
}
