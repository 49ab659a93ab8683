use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::builder::Urls;
use super::client::{Client, Job};
use super::{RedisStoreBuilder, StoreError, StoreStats, slots};
use crate::algorithm::{Ask, Ban, Calendar, Holdings, KeyShare, KeyStatus, Tally};
use crate::limits::store::{
    BucketId, Evidence, SharedAnswer, SharedBucket, SharedReply, SharedStore,
};
use crate::middleware::options::Listings;
use crate::rejection::Unit;
use crate::{ConcurrencyLimitLayer, DownloadLayer, OnFailure, RateLimitLayer, ThroughputLayer};

/// Keeps token buckets and slots in Redis, so that a limit holds for all instances together.
///
/// Clones share one connection and one thread, and work from any runtime. The thread gives back
/// unused leases and ends when the last clone, and the last layer that uses it, is dropped.
///
/// # How a shared bucket differs
///
/// Its arithmetic is exact, for calendar quotas up to 2<sup>53</sup> tokens.
///
/// - A request that costs 0 makes no round trip, unless the limit has bans. Its headers show what the instance last knew, or a
///   full bucket.
/// - Asks in flight count toward refusals. Once those on their way to Redis would drain a bucket, the
///   instance refuses further requests without a call, unless the limit has bans or `charge_if`.
/// - A drained bucket's reading is kept for up to an hour, so that `Retry-After` covers it when another
///   limit refuses. It refuses nothing by itself.
/// - A request that waits takes two round trips: one finds the bucket short, and one books its tokens
///   once it has a place in the queue. The first is saved while a refusal is remembered.
/// - A new quota applies to a bucket from its next request, and what was used stays used. A further
///   change within 60 s cannot raise the tokens left, so instances that disagree during a rollout admit
///   no more than the larger burst and the higher rate allow. A limit with plans gives
///   the difference at once instead.
#[derive(Clone, Debug)]
pub struct RedisStore(pub(super) Arc<Owner>);

pub(super) struct Owner(pub Arc<Client>, Arc<Listings>);

impl RedisStore {
    /// A store on one server, with the default options.
    ///
    /// # Errors
    ///
    /// As for [`RedisStoreBuilder::build`]. That Redis is down is not an error.
    pub fn new(url: impl Into<String>) -> Result<Self, StoreError> {
        Self::builder(url).build()
    }

    /// Starts a store on one server: `redis://[user:password@]host[:port][/database]`, or
    /// `rediss://` for TLS.
    pub fn builder(url: impl Into<String>) -> RedisStoreBuilder {
        RedisStoreBuilder::new(Urls::Server(url.into()))
    }

    /// Starts a store on a Redis Cluster, from the URLs of some of its nodes.
    pub fn cluster_builder(urls: impl IntoIterator<Item: Into<String>>) -> RedisStoreBuilder {
        RedisStoreBuilder::new(Urls::Cluster(urls.into_iter().map(Into::into).collect()))
    }

    /// Starts a store on the primary that Redis Sentinel calls `primary`, from the URLs of the
    /// sentinels. A user, password, database or TLS in those URLs is the primary's; TLS is also the
    /// sentinels'.
    pub fn sentinel_builder(
        primary: impl Into<String>,
        urls: impl IntoIterator<Item: Into<String>>,
    ) -> RedisStoreBuilder {
        let urls = urls.into_iter().map(Into::into).collect();
        RedisStoreBuilder::new(Urls::Sentinel(urls, primary.into()))
    }

    /// The counters, and whether Redis is in use.
    pub fn stats(&self) -> StoreStats {
        let Client { counters, link, .. } = &*self.0.0;
        StoreStats {
            round_trips: counters.round_trips.get(),
            failures: counters.failures.get(),
            fallbacks: counters.fallbacks.get(),
            available: link.is_up(),
        }
    }

    /// Why Redis is away, if it is.
    #[cfg(feature = "admin")]
    pub(crate) fn outage_cause(&self) -> Option<String> {
        let link = &self.0.0.link;
        link.is_away().then(|| link.cause())
    }

    pub(crate) fn as_shared(&self) -> Arc<dyn SharedStore> {
        self.0.clone()
    }

    pub(super) fn owning(client: Arc<Client>) -> Self {
        Self(Arc::new(Owner(client, Arc::default())))
    }
}

impl RateLimitLayer {
    /// Keeps the buckets in `store`. Rate limits with the same [name](Self::name) share them, on
    /// this instance and on all others, so give each limit its own.
    #[must_use]
    pub fn shared(self, store: &RedisStore) -> Self {
        self.with_store(store.as_shared())
    }
}

impl ThroughputLayer {
    /// Keeps the buckets in `store`. Throughput limits with the same [name](Self::name) share
    /// them, on this instance and on all others, so give each limit its own.
    #[must_use]
    pub fn shared(self, store: &RedisStore) -> Self {
        self.with_store(store.as_shared())
    }
}

impl DownloadLayer {
    /// Keeps the buckets in `store`. Download limits with the same [name](Self::name) share them,
    /// on this instance and on all others, so give each limit its own.
    #[must_use]
    pub fn shared(self, store: &RedisStore) -> Self {
        self.with_store(store.as_shared())
    }
}

impl ConcurrencyLimitLayer {
    /// Makes the slots those of the whole fleet: of all concurrency limits with the same
    /// [name](Self::name), on this instance and on all others. Each instance has its own queue.
    #[must_use]
    pub fn shared(self, store: &RedisStore) -> Self {
        self.with_store(store.as_shared())
    }
}

impl SharedStore for Owner {
    fn listings(&self) -> &Arc<Listings> {
        &self.1
    }

    fn name_of(&self, bucket: SharedBucket<'_>) -> String {
        self.0.names.of(&bucket)
    }

    fn name_of_slots(&self, limit: &str, unit: Unit, key: &[u8]) -> String {
        self.0.names.of_slots(limit, unit, key)
    }

    fn foresee(&self, id: &BucketId, ask: Ask, evidence: Evidence) -> Option<SharedAnswer> {
        self.0.foresee(id, ask, evidence)
    }

    fn take(&self, id: &BucketId, ask: Ask) -> SharedReply {
        self.0.take(id.clone(), ask)
    }

    fn charge(&self, id: &BucketId, cost: u64) -> Result<(), OnFailure> {
        self.0.charge(id, cost)
    }

    fn settle(&self, id: &BucketId, cost: u64) {
        self.0.tell(|table, now| table.settle(id, cost, now));
    }

    fn ban(&self, id: &BucketId, ban: Ban) {
        self.0.tell(|table, now| table.ban(id, ban, now));
    }

    fn tally(
        &self,
        bucket: SharedBucket<'_>,
        calendar: Calendar,
    ) -> BoxFuture<'static, Result<Tally, String>> {
        self.0.tally(&bucket, calendar)
    }

    fn holdings(
        &self,
        bucket: SharedBucket<'_>,
        has_plans: bool,
    ) -> BoxFuture<'static, Result<(Holdings, KeyStatus), String>> {
        self.0.holdings(&bucket, has_plans)
    }

    fn reset(&self, bucket: SharedBucket<'_>) -> BoxFuture<'static, Result<(), String>> {
        self.0.reset(&bucket)
    }

    fn outage(&self) -> Option<OnFailure> {
        self.0.link.is_away().then_some(self.0.on_failure)
    }

    fn tend_slots(&self, name: String, share: KeyShare, on_failure: Option<OnFailure>) {
        let on_failure = on_failure.unwrap_or(self.0.on_failure);
        let tending = slots::tend(self.0.clone(), name, share, on_failure);
        self.0.jobs.send(Job::Run(Box::pin(tending))).ok();
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.jobs.send(Job::Close).ok();
    }
}

impl fmt::Debug for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Redis")
            .field("available", &self.0.link.is_up())
            .finish_non_exhaustive()
    }
}
