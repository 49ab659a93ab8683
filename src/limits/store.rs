//! What limits need of a store that several instances share.

use std::any::Any;
use std::fmt::Debug;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use futures_util::future::{BoxFuture, Either, Ready};

use super::rate::Alerts;
use crate::algorithm::{
    Ask, Ban, Calendar, Holdings, KeyShare, KeyStatus, Level, Nanos, Quota, Shortfall, Tally,
};
use crate::middleware::options::Listings;
use crate::rejection::Unit;

/// What a shared limit does while its store is away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum OnFailure {
    /// Each instance applies the whole quota, or all the slots, by itself. Of a calendar quota it
    /// gives only what it knows to be left.
    #[default]
    Local,
    /// Everything passes.
    Admit,
    /// Refuse with 503 `store_unavailable`.
    Reject,
}

pub(crate) trait SharedStore: Any + Debug + Send + Sync {
    fn listings(&self) -> &Arc<Listings>;

    fn name_of(&self, bucket: SharedBucket<'_>) -> String;

    fn name_of_slots(&self, limit: &str, unit: Unit, key: &[u8]) -> String;

    /// The refusal that this instance can tell with no round trip, if any. It takes nothing.
    fn foresee(&self, id: &BucketId, ask: Ask, evidence: Evidence) -> Option<SharedAnswer>;

    fn take(&self, id: &BucketId, ask: Ask) -> SharedReply;

    /// Takes tokens for work that is done, in the background, unless the store is away.
    fn charge(&self, id: &BucketId, cost: u64) -> Result<(), OnFailure>;

    /// Provisional tokens stay taken.
    fn settle(&self, id: &BucketId, cost: u64);

    /// In the background. It does nothing to a key that is banned already.
    fn ban(&self, id: &BucketId, ban: Ban);

    /// With `has_plans`, under the quota that is stored, if any. An error says why it failed.
    fn holdings(
        &self,
        bucket: SharedBucket<'_>,
        has_plans: bool,
    ) -> BoxFuture<'static, Result<(Holdings, KeyStatus), String>>;

    /// By the calendar that the key was last charged under, or else by this one.
    fn tally(
        &self,
        bucket: SharedBucket<'_>,
        calendar: Calendar,
    ) -> BoxFuture<'static, Result<Tally, String>>;

    fn reset(&self, bucket: SharedBucket<'_>) -> BoxFuture<'static, Result<(), String>>;

    /// What to do instead, while the store is away.
    fn outage(&self) -> Option<OnFailure>;

    /// Keeps `share` at this instance's part of these slots, for as long as it has requests.
    fn tend_slots(&self, name: String, share: KeyShare, on_failure: Option<OnFailure>);
}

/// With the quota, so that nothing known under one quota answers for another.
#[derive(Clone, Debug)]
pub(crate) struct BucketId {
    pub name: String,
    pub quota: Quota,
    pub terms: Terms,
    /// No part of its identity: each request brings its own, and any will do.
    pub alerts: Option<Arc<Alerts>>,
}

/// The options of a limit that its store has to heed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Terms {
    /// `None` is that of the store.
    pub on_failure: Option<OnFailure>,
    pub has_plans: bool,
    pub has_bans: bool,
    /// A response may give the tokens back, so each grant is refunded or settled.
    pub is_provisional: bool,
}

impl BucketId {
    pub(crate) fn new(name: String, quota: Quota) -> Self {
        Self {
            name,
            quota,
            terms: Terms::default(),
            alerts: None,
        }
    }
}

impl PartialEq for BucketId {
    fn eq(&self, other: &Self) -> bool {
        (&self.name, self.quota, self.terms) == (&other.name, other.quota, other.terms)
    }
}

impl Eq for BucketId {}

impl Hash for BucketId {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.name.hash(hasher);
    }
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
    Refused(Shortfall, KeyStatus),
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
