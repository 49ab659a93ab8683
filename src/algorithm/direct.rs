//! Rate limiters to call directly, with no HTTP.

use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use super::table::stored;
use super::{Ask, Buckets, Charge, Clock, Denied, Grant, Quota, deadline_after, digest, nanos};

/// One token bucket. Clones share it.
///
/// ```
/// use tower_weir::{Quota, RateLimiter};
///
/// let shard = RateLimiter::new(Quota::per_minute(600));
/// assert!(shard.check(600).is_ok());
///
/// let denied = shard.check(100).unwrap_err();
/// assert!(denied.retry_after().unwrap().as_secs() <= 10);
///
/// shard.refund(100);
/// assert!(shard.check(100).is_ok());
/// ```
#[derive(Clone, Debug)]
pub struct RateLimiter(Arc<Core>);

/// One token bucket for each key. Clones share them.
///
/// A key is any `Hash` value. Only its 64-bit digest is kept, so a key costs at most 40 bytes at a
/// million keys, whatever its length. Calls drop refilled buckets as they go.
///
/// ```
/// use tower_weir::{KeyedRateLimiter, Quota};
///
/// let tenants = KeyedRateLimiter::new(Quota::per_hour(2));
/// assert!(tenants.check("acme", 2).is_ok());
/// assert!(tenants.check("acme", 1).is_err());
/// assert!(tenants.check("globex", 1).is_ok());
/// assert_eq!(tenants.keys(), 2);
/// ```
#[derive(Clone, Debug)]
pub struct KeyedRateLimiter(Arc<Core>);

impl RateLimiter {
    /// A full bucket.
    #[must_use]
    pub fn new(quota: Quota) -> Self {
        Self(Core::new(quota))
    }

    /// Takes `cost` tokens, or none.
    #[inline]
    pub fn check(&self, cost: u64) -> Result<(), Denied> {
        self.0.check(None, cost)
    }

    /// What [`check`](Self::check) would say, without taking anything.
    pub fn peek(&self, cost: u64) -> Result<(), Denied> {
        self.0.peek(None, cost)
    }

    /// The whole tokens in the bucket now.
    pub fn remaining(&self) -> u64 {
        self.0.remaining(None)
    }

    /// Gives tokens back. The bucket never holds more than its burst.
    pub fn refund(&self, cost: u64) {
        self.0.refund(&Charge::of(cost));
    }

    /// Takes `cost` tokens for work that is done, even if that leaves a debt. Nothing passes until
    /// the debt has refilled.
    ///
    /// ```
    /// use tower_weir::{Quota, RateLimiter};
    ///
    /// let rows = RateLimiter::new(Quota::per_minute(600));
    /// assert!(rows.check(1).is_ok());
    /// rows.charge(1_799);
    /// assert!(rows.check(1).unwrap_err().retry_after().unwrap().as_secs() > 100);
    /// ```
    pub fn charge(&self, cost: u64) {
        self.0.take(None, Ask::owed(cost)).ok();
    }

    /// Takes `cost` tokens, and waits for them behind earlier callers. It fails at once if that
    /// would take longer than `max_wait`.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped, the tokens go back, unless later callers wait behind it and
    /// `max_wait` is not `Duration::MAX`.
    pub async fn acquire(&self, cost: u64, max_wait: Duration) -> Result<(), Denied> {
        self.0.acquire(None, cost, max_wait).await
    }
}

impl KeyedRateLimiter {
    /// A limiter in which each key starts with a full bucket.
    #[must_use]
    pub fn new(quota: Quota) -> Self {
        Self(Core::new(quota))
    }

    /// Caps the keys that are told apart; further keys share one bucket. Default: 1,000,000,
    /// which take at most 38 MB.
    #[must_use]
    pub fn max_keys(self, max_keys: usize) -> Self {
        self.0.buckets.set_max_keys(max_keys);
        self
    }

    /// Takes `cost` tokens from the bucket of `key`, or none.
    #[inline]
    pub fn check<K: Hash + ?Sized>(&self, key: &K, cost: u64) -> Result<(), Denied> {
        self.0.check(Some(digest(key)), cost)
    }

    /// What [`check`](Self::check) would say, without taking anything.
    pub fn peek<K: Hash + ?Sized>(&self, key: &K, cost: u64) -> Result<(), Denied> {
        self.0.peek(Some(digest(key)), cost)
    }

    /// The whole tokens in the bucket of `key` now.
    pub fn remaining<K: Hash + ?Sized>(&self, key: &K) -> u64 {
        self.0.remaining(Some(digest(key)))
    }

    /// Gives tokens back to `key`. A bucket never holds more than its burst.
    pub fn refund<K: Hash + ?Sized>(&self, key: &K, cost: u64) {
        let mut charge = Charge::of(cost);
        charge.key = Some(stored(digest(key)));
        if !self.0.refund(&charge) && self.0.buckets.is_at_cap() {
            self.0.refund(&Charge::of(cost));
        }
    }

    /// As [`RateLimiter::charge`], on the bucket of `key`.
    pub fn charge<K: Hash + ?Sized>(&self, key: &K, cost: u64) {
        self.0.take(Some(digest(key)), Ask::owed(cost)).ok();
    }

    /// Fills the bucket of `key`, and forgives its debt.
    pub fn reset<K: Hash + ?Sized>(&self, key: &K) {
        self.0.buckets.reset(Some(digest(key)));
    }

    /// As [`RateLimiter::acquire`], on the bucket of `key`.
    pub fn acquire<'a, K: Hash + ?Sized>(
        &'a self,
        key: &K,
        cost: u64,
        max_wait: Duration,
    ) -> impl Future<Output = Result<(), Denied>> + Send + use<'a, K> {
        self.0.acquire(Some(digest(key)), cost, max_wait)
    }

    /// The keys that have a bucket now.
    pub fn keys(&self) -> usize {
        self.0.buckets.keys()
    }
}

macro_rules! quota_and_counters {
    ($($limiter:ty),*) => {$(
        impl $limiter {
            /// The quota in force.
            pub fn quota(&self) -> Quota {
                self.0.buckets.quota()
            }

            /// Changes the quota. What was used stays used, and a drained bucket stays drained.
            pub fn set_quota(&self, quota: Quota) {
                self.0.buckets.set_quota(quota, self.0.clock.now());
                self.0.buckets.catch_up();
            }

            /// The calls that got their tokens.
            pub fn admitted(&self) -> u64 {
                self.0.buckets.counts().0
            }

            /// The calls that were denied.
            pub fn rejected(&self) -> u64 {
                self.0.buckets.counts().1
            }
        }
    )*};
}
quota_and_counters!(RateLimiter, KeyedRateLimiter);

#[derive(Debug)]
struct Core {
    buckets: Buckets,
    clock: Clock,
}

impl Core {
    fn new(quota: Quota) -> Arc<Self> {
        let clock = Clock::new();
        let buckets = Buckets::new(quota, clock.dates());
        Arc::new(Self { buckets, clock })
    }

    #[inline]
    fn check(&self, key: Option<u64>, cost: u64) -> Result<(), Denied> {
        let known = self
            .buckets
            .take_known(key, || self.clock.now(), Ask::new(cost));
        match known {
            Some(taken) => taken.map(drop).map_err(Denied::new),
            None => self.check_with_upkeep(key, cost),
        }
    }

    #[cold]
    fn check_with_upkeep(&self, key: Option<u64>, cost: u64) -> Result<(), Denied> {
        self.take(key, Ask::new(cost)).map(drop)
    }

    fn take(&self, key: Option<u64>, ask: Ask) -> Result<Grant, Denied> {
        let taken = self.buckets.take(key, None, self.clock.now(), ask);
        taken.map_err(Denied::new)
    }

    fn peek(&self, key: Option<u64>, cost: u64) -> Result<(), Denied> {
        let ask = Ask {
            peek: true,
            ..Ask::new(cost)
        };
        self.take(key, ask).map(drop)
    }

    fn remaining(&self, key: Option<u64>) -> u64 {
        self.buckets.holdings(key, self.clock.now()).level.remaining
    }

    fn refund(&self, charge: &Charge) -> bool {
        self.buckets.refund(self.clock.now(), charge)
    }

    async fn acquire(&self, key: Option<u64>, cost: u64, max_wait: Duration) -> Result<(), Denied> {
        struct RefundOnDrop<'a>(&'a Core, Option<Charge>);
        impl Drop for RefundOnDrop<'_> {
            fn drop(&mut self) {
                if let Some(charge) = &self.1 {
                    self.0.refund(charge);
                }
            }
        }

        let ask = Ask {
            max_wait: nanos(max_wait),
            ..Ask::new(cost)
        };
        let grant = self.take(key, ask)?;
        if grant.wait > 0 {
            let mut booked = RefundOnDrop(self, Some(grant.charge));
            tokio::time::sleep_until(deadline_after(Duration::from_nanos(grant.wait))).await;
            booked.1.take();
        }
        Ok(())
    }
}
