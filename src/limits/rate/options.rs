//! What the rate and throughput layers share: both charge a cost to token buckets.

use std::sync::Arc;

use super::{Bill, Meter, Terms};
use crate::algorithm::{Quota, digest};
use crate::key::KeyError;
use crate::middleware::decision::Stages;
use crate::middleware::layer::Precedence;
use crate::middleware::options::{Callback, KeyBucket, Options, Per, Sharing};
use crate::rejection::Unit;
use crate::request::RequestHead;

// In this order, what a plain layer reads is in one cache line.
#[derive(Clone)]
#[repr(C, align(64))]
pub(super) struct Config {
    pub meter: Arc<Meter>,
    pub per: Per,
    pub options: Options,
    pub terms: Terms,
    pub sharing: Sharing,
    pub plans: Option<Callback<Option<Quota>>>,
    /// Only a rate layer has one.
    pub cost: Option<Callback<u64>>,
}

impl Config {
    pub(super) fn new(name: &str, quota: Quota, unit: Unit) -> Arc<Self> {
        let options = Options::new(name);
        Arc::new(Self {
            meter: Meter::new(quota, unit, options.counters.clone()),
            options,
            terms: Terms::default(),
            per: Per::default(),
            sharing: Sharing::default(),
            plans: None,
            cost: None,
        })
    }

    /// Fills in what the request owes, but for its cost. `None` if the limit does not look at it.
    #[inline(always)]
    pub(super) fn fill<'a>(
        &'a self,
        bill: &mut Bill,
        head: &RequestHead<'_>,
        stages: &mut Stages<'a, '_>,
    ) -> Option<()> {
        let (counters, portable) = (&self.options.counters, self.terms.store.is_some());
        if !stages.screen(&self.options, head) {
            return None;
        }
        let bytes = portable.then_some(&mut bill.key.portable);
        bill.key.digest = stages.key(&self.per, counters, head, bytes)?.digest;
        if let Some(plan) = self.plans.as_ref().and_then(|plans| plans.call(head)) {
            bill.plan = Some(plan);
            // With no key, each plan is one allowance.
            if bill.key.digest.is_none() {
                bill.key.digest = Some(digest(&plan));
                if portable {
                    bill.key.portable = plan.to_string().into_bytes();
                }
            }
        }
        stages.count_in(counters);
        bill.flow = stages.flow(&self.sharing, counters, head);
        bill.headers = self.options.responder.headers;
        Some(())
    }

    pub(super) fn bucket_of(&self, key: &[&str]) -> Result<Box<dyn KeyBucket>, KeyError> {
        if self.plans.is_some() && !self.per.is_set() {
            return Err(KeyError::new(
                "with `quota_by` and no `per`, each plan is an allowance that no key names",
            ));
        }
        if !self.per.is_set() && self.meter.buckets.keys() > 0 {
            return Err(KeyError::new(
                "the keys of a `for_any` limit cannot be named",
            ));
        }
        let key = self.per.named(key, self.terms.store.is_some())?;
        Ok(self.meter.bucket_of(key, &self.terms, self.plans.is_some()))
    }

    pub(super) fn warn_of_mistakes(&self) {
        self.sharing
            .warn_if_idle(&self.options.counters, self.terms.queue.len > 0);
    }

    pub(super) fn precedence(&self) -> Precedence {
        match self.per.is_set() {
            true => Precedence::OwnBucket,
            false => Precedence::TotalBucket,
        }
    }

    pub(super) fn add_gauges(&self, stats: &mut crate::Stats) {
        stats.keys = self.meter.buckets.keys() as u64;
    }
}

/// The methods of a layer that has this `Config`.
macro_rules! bucket_options {
    ($layer:ident) => {
        key_options!($layer);
        sharing_options! {
            /// Shares a bucket's tokens between the keys that wait in its [queue](Self::queue), and
            /// a full queue pushes out from the key with the most waiting. Default: in order of
            /// arrival.
            $layer
        }

        impl $layer {
            /// Caps the keys that are told apart; further keys share one bucket. Default:
            /// 1,000,000, which take at most 38 MB.
            #[must_use]
            pub fn max_keys(self, max_keys: usize) -> Self {
                self.shared_state().meter.buckets.set_max_keys(max_keys);
                self
            }

            /// Chooses the quota for a request's key, as from its plan. `None` is the layer's own.
            ///
            /// A key whose quota changes keeps what it has used. A key with a quota of its own
            /// takes up to 100 bytes more.
            #[must_use]
            pub fn quota_by(
                self,
                plan: impl Fn(&$crate::RequestHead<'_>) -> Option<Quota> + Send + Sync + 'static,
            ) -> Self {
                self.with(|config| config.plans = $crate::middleware::options::Callback::some(plan))
            }

            /// Lets up to `len` requests wait for tokens that come within `max_wait`. Others
            /// are refused at once. Default: nothing waits.
            ///
            /// With [`per`](Self::per), each key has such a queue, and at most 100,000 wait in all.
            #[must_use]
            pub fn queue(self, len: usize, max_wait: std::time::Duration) -> Self {
                self.with_plain(|config| config.terms.queue.set(len, max_wait))
            }

            /// Adds quota headers to responses, admitted and refused. Default: none.
            #[must_use]
            pub fn quota_headers(self, headers: $crate::QuotaHeaders) -> Self {
                self.with(|config| config.options.responder.headers = headers)
            }

            #[cfg(feature = "redis")]
            pub(crate) fn with_store(
                self,
                store: Arc<dyn $crate::limits::store::SharedStore>,
            ) -> Self {
                self.with(|config| config.terms.store = Some(store))
            }
        }

        impl $crate::Handle<$layer> {
            /// The quota in force.
            pub fn quota(&self) -> Quota {
                self.0.0.meter.buckets.quota()
            }

            /// Changes the quota. What was used stays used, and a drained bucket stays drained.
            pub fn set_quota(&self, quota: Quota) {
                self.0.0.meter.set_quota(quota);
                self.0.0.meter.buckets.catch_up();
            }

            /// What one key has left. `key` has [a text for each part](crate::key#naming-a-key).
            pub async fn balance(
                &self,
                key: &[&str],
            ) -> Result<$crate::Balance, $crate::key::KeyError> {
                self.0.0.bucket_of(key)?.balance().await
            }

            /// Gives one key its whole allowance again, and forgives its debt.
            pub async fn reset(&self, key: &[&str]) -> Result<(), $crate::key::KeyError> {
                self.0.0.bucket_of(key)?.reset().await
            }
        }
    };
}
