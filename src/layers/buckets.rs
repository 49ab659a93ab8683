//! What the rate, throughput and download layers share: all charge a cost to token buckets.

use std::sync::Arc;

use crate::algorithm::{Quota, digest};
use crate::key::KeyError;
use crate::limits::rate::{RateLimit, RateState, Threshold, TokenAsk};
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
    pub thresholds: Vec<Threshold>,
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
            thresholds: Vec::new(),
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
        self.limit.sample(&ask);
        let alerting = (!self.thresholds.is_empty()).then(|| self.alerting(head));
        let limit = alerting.as_ref().unwrap_or(&self.limit);
        decision.charge(limit, &ask, &key_bytes, length);
    }

    #[cold]
    fn alerting(&self, head: &RequestHead<'_>) -> Arc<RateLimit> {
        self.limit.alerting(&self.thresholds, self.per.texts(head))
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
        Ok(self.limit.bucket_of(key))
    }

    pub(super) fn stored(&self) -> Option<Stored> {
        let RateLimit { state, store, .. } = &*self.limit;
        let quota = state.buckets.quota();
        Some(Stored {
            listings: store.as_ref()?.listings().clone(),
            measure: state.unit.name(),
            keys: digest(&(self.per.likeness(), quota.calendar().is_some())),
            seniority: quota.period().as_nanos(),
            size: quota.to_string(),
        })
    }

    pub(super) fn warn_of_mistakes(&self) {
        let (counters, limit) = (&self.options.counters, &self.limit);
        self.sharing.warn_if_idle(counters, limit.queue.len > 0);
        let may_be_calendar = limit.has_plans || limit.state.buckets.quota().calendar().is_some();
        if !self.thresholds.is_empty() && !may_be_calendar {
            counters.warn_once("`on_usage` does nothing, since only a calendar quota has periods: use one such as `Quota::per_calendar_month`");
        }
        if limit.bans.is_some_and(|bans| bans.first.is_zero()) {
            counters.warn_once("no key is banned, since a ban has no length: set `ban_for`");
        }
        if limit.on_failure.is_some() && limit.store.is_none() {
            counters.warn_once(super::options::NO_STORE_TO_FAIL);
        }
    }

    pub(super) fn warn_if_keyless(&self) {
        if self.limit.bans.is_some() && !self.per.is_set() {
            let mistake = "one client's flood bans everyone, since all are one key: add `per`";
            self.options.counters.warn_once(mistake);
        }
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
            /// A key whose quota changes keeps the tokens that it has used, so a larger plan gives
            /// the difference at once. Leave the plan out of the key, or each change starts afresh.
            /// A key with a quota of its own takes up to 100 bytes more.
            #[must_use]
            pub fn quota_by(
                self,
                plan: impl Fn(&$crate::RequestHead<'_>) -> Option<Quota> + Send + Sync + 'static,
            ) -> Self {
                self.with(|config| {
                    config.plans = $crate::middleware::options::Callback::some(plan);
                    config.limit_mut().has_plans = true;
                })
            }

            /// Keeps refusing a key that has gone over for this long, or until it is
            /// [reset](crate::Handle::reset). Requests during a ban do not lengthen it. Default: no ban.
            #[must_use]
            pub fn ban_for(self, time: std::time::Duration) -> Self {
                self.with(|config| config.limit_mut().bans.get_or_insert_default().first = time)
            }

            /// Makes each further [ban](Self::ban_for) of a key twice as long, up to `longest`. A key
            /// that goes for as long without a ban starts anew. Default: all are of one length.
            #[must_use]
            pub fn ban_max(self, longest: std::time::Duration) -> Self {
                self.with(|config| {
                    config.limit_mut().bans.get_or_insert_default().longest = Some(longest)
                })
            }

            /// Calls `alert` when a key has used `percent` of its calendar quota: once a period, and
            /// with a store on one instance alone. It runs on a blocking thread. Call this again
            /// for another share.
            #[must_use]
            pub fn on_usage(
                self,
                percent: u8,
                alert: impl Fn($crate::UsageAlert) + Send + Sync + 'static,
            ) -> Self {
                let threshold = $crate::limits::rate::Threshold::new(percent, alert);
                self.with(|config| config.thresholds.push(threshold))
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

            /// Chooses what this limit does while its store is away. Default: the store's choice.
            #[cfg(feature = "redis")]
            #[must_use]
            pub fn on_failure(self, choice: $crate::OnFailure) -> Self {
                self.with(|config| config.limit_mut().on_failure = Some(choice))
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
            ///
            /// Under `quota_by`, a key with a full bucket may be shown under the layer's own quota, and with no `per` there
            /// is no key to name.
            pub async fn balance(
                &self,
                key: &[&str],
            ) -> Result<$crate::Balance, $crate::key::KeyError> {
                self.0.bucket_of(key)?.balance().await
            }

            /// What one key has used of a calendar quota, in this period and in the one before.
            pub async fn usage(
                &self,
                key: &[&str],
            ) -> Result<$crate::Usage, $crate::key::KeyError> {
                Ok(self.usages(&[key]).await?[0])
            }

            /// As [`usage`](Self::usage), for each of any number of keys.
            pub async fn usages<K: AsRef<[S]>, S: AsRef<str>>(
                &self,
                keys: &[K],
            ) -> Result<Vec<$crate::Usage>, $crate::key::KeyError> {
                let usages = $crate::middleware::options::usages(keys, |key| {
                    Ok(vec![self.0.bucket_of(key)?])
                });
                Ok(usages.await?.concat())
            }

            /// Gives one key its whole allowance again. That forgives its debt, ends its ban, and
            /// sets its use in this period to 0.
            pub async fn reset(&self, key: &[&str]) -> Result<(), $crate::key::KeyError> {
                self.0.bucket_of(key)?.reset().await
            }
        }
    };
}

/// All of `Limit` but `ask`, for a layer that has this `Config`.
macro_rules! bucket_limit {
    () => {
        fn options(&self) -> &Options {
            &self.0.options
        }

        fn precedence(&self) -> Precedence {
            self.0.precedence()
        }

        fn start(&self) {
            self.0.warn_of_mistakes();
        }

        fn warn_if_keyless(&self) {
            self.0.warn_if_keyless();
        }

        fn bucket_of(&self, key: &[&str]) -> Result<Box<dyn KeyBucket>, KeyError> {
            latest(self).0.bucket_of(key)
        }

        fn stored(&self) -> Option<Stored> {
            self.0.stored()
        }

        fn shares_buckets(&self) -> Option<bool> {
            Some(latest(self).0.limit.store.is_some())
        }

        fn add_advice(&self, advice: &mut $crate::Advice) {
            self.0.limit.state.add_advice(advice);
        }

        fn restart_sample(&self) {
            self.0.limit.state.restart_sample();
        }

        fn add_gauges(&self, stats: &mut Stats) {
            self.0.add_gauges(stats);
        }
    };
}
