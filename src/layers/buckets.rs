//! What the rate and throughput layers share: both charge a cost to token buckets.

use std::sync::Arc;

use crate::algorithm::{Quota, digest};
use crate::key::KeyError;
use crate::limits::rate::{RateLimit, RateState, TokenAsk};
use crate::middleware::decision::Decision;
use crate::middleware::limit::Precedence;
use crate::middleware::options::{Callback, KeyBucket, Options, Per, Sharing, Stored};
use crate::rejection::Unit;
use crate::request::{BodyLength, RequestHead};

#[derive(Clone)]
pub(super) struct Config {
    pub options: Options,
    pub limit: Arc<RateLimit>,
    pub per: Per,
    pub sharing: Sharing,
    pub plans: Option<Callback<Option<Quota>>>,
    /// Only a rate layer has one.
    pub cost: Option<Callback<u64>>,
}

impl Config {
    pub(super) fn new(name: &str, quota: Quota, unit: Unit) -> Arc<Self> {
        let options = Options::new(name);
        let state = RateState::new(quota, unit, options.counters.clone());
        Arc::new(Self {
            options,
            limit: Arc::new(RateLimit::new(state)),
            per: Per::default(),
            sharing: Sharing::default(),
            plans: None,
            cost: None,
        })
    }

    pub(super) fn limit_mut(&mut self) -> &mut RateLimit {
        Arc::make_mut(&mut self.limit)
    }

    /// `length` is that of the body, if the tokens are its bytes.
    #[inline(always)]
    pub(super) fn ask<'a>(
        &'a self,
        head: &RequestHead<'_>,
        decision: &mut Decision<'a>,
        length: Option<BodyLength>,
    ) {
        let (counters, is_shared) = (&self.options.counters, self.limit.store.is_some());
        if !decision.screen(&self.options, head) {
            return;
        }
        let mut key_bytes = Vec::new();
        let Some(key) = decision.key(
            &self.per,
            counters,
            head,
            is_shared.then_some(&mut key_bytes),
        ) else {
            return;
        };
        let mut ask = TokenAsk {
            key: key.digest,
            plan: None,
            flow: decision.flow(&self.sharing, counters, head),
            cost: match length {
                Some(length) => length.bytes().unwrap_or(0),
                None => self.cost.as_ref().map_or(1, |cost| cost.call(head)),
            },
            headers: self.options.responder.headers,
        };
        if let Some(plans) = &self.plans {
            ask.plan = plans.call(head);
        }
        // With no key, each plan is one allowance.
        if let (Some(plan), None) = (&ask.plan, ask.key) {
            ask.key = Some(digest(plan));
            if is_shared {
                key_bytes = plan.to_string().into_bytes();
            }
        }
        decision.count_in(counters);
        decision.take_tokens(&self.limit, &ask, &key_bytes);
        if let Some(length) = length {
            decision.pace_body(&self.limit, &ask, &key_bytes, length);
        }
    }

    pub(super) fn bucket_of(&self, key: &[&str]) -> Result<Box<dyn KeyBucket>, KeyError> {
        if self.plans.is_some() && !self.per.is_set() {
            return Err(KeyError::new(
                "with `quota_by` and no `per`, each plan is an allowance that no key names",
            ));
        }
        if !self.per.is_set() && self.limit.state.buckets.keys() > 0 {
            return Err(KeyError::new(
                "the keys of a `for_any` limit cannot be named",
            ));
        }
        let key = self.per.named(key, self.limit.store.is_some())?;
        Ok(self.limit.bucket_of(key, self.plans.is_some()))
    }

    pub(super) fn stored(&self) -> Option<Stored> {
        let RateLimit { state, store, .. } = &*self.limit;
        let quota = state.buckets.quota();
        Some(Stored {
            listings: store.as_ref()?.listings().clone(),
            measure: state.unit.plural(),
            keys: digest(&(self.per.likeness(), quota.calendar().is_some())),
            seniority: quota.period().as_nanos(),
            size: quota.to_string(),
        })
    }

    pub(super) fn warn_of_mistakes(&self) {
        self.sharing
            .warn_if_idle(&self.options.counters, self.limit.queue.len > 0);
    }

    pub(super) fn precedence(&self) -> Precedence {
        match self.per.is_set() {
            true => Precedence::OwnBucket,
            false => Precedence::TotalBucket,
        }
    }

    pub(super) fn add_gauges(&self, stats: &mut crate::Stats) {
        stats.keys = self.limit.state.buckets.keys() as u64;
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
                self.shared_state()
                    .limit
                    .state
                    .buckets
                    .set_max_keys(max_keys);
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
                self.with(|config| config.limit_mut().queue.set(len, max_wait))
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
                self.with(|config| config.limit_mut().store = Some(store))
            }
        }

        impl $crate::Handle<$layer> {
            /// The quota in force.
            pub fn quota(&self) -> Quota {
                self.0.0.limit.state.buckets.quota()
            }

            /// Changes the quota. What was used stays used, and a drained bucket stays drained.
            pub fn set_quota(&self, quota: Quota) {
                self.0.0.limit.state.set_quota(quota);
                self.0.0.limit.state.buckets.catch_up();
            }

            /// What one key has left. `key` has [a text for each part](crate::key#naming-a-key).
            pub async fn balance(
                &self,
                key: &[&str],
            ) -> Result<$crate::Balance, $crate::key::KeyError> {
                self.0.bucket_of(key)?.balance().await
            }

            /// Gives one key its whole allowance again, and forgives its debt.
            pub async fn reset(&self, key: &[&str]) -> Result<(), $crate::key::KeyError> {
                self.0.bucket_of(key)?.reset().await
            }
        }
    };
}
