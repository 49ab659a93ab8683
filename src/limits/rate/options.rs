//! What the rate and throughput layers share: both charge a cost to token buckets.

use super::{Account, Terms};
use crate::gate::limit::{Callback, Options, Per, Screened};
use crate::limiter::{Quota, digest};
use crate::request::RequestHead;

/// The bucket for a request, unless the limit does not look at it.
#[inline(always)]
pub(super) fn account(
    options: &Options,
    per: &Per,
    plans: &Option<Callback<Option<Quota>>>,
    terms: &Terms,
    head: &RequestHead<'_>,
) -> Result<Account, Screened> {
    options.screen(head)?;
    let mut key = per.key(head, terms.store.is_some(), &options.ledger)?;
    let plan = plans.as_ref().and_then(|plans| plans.call(head));
    if let (Some(plan), None) = (plan, key.digest) {
        // With no key, each plan is one allowance.
        key.digest = Some(digest(&plan));
        if terms.store.is_some() {
            key.portable = plan.to_string().into_bytes();
        }
    }
    Ok(Account { key, plan })
}

/// The methods of a layer whose `Config` has `meter`, `terms`, `plans`, `per` and `options`.
macro_rules! bucket_options {
    ($layer:ident) => {
        key_options!($layer);

        impl $layer {
            /// Caps the keys that are told apart; further keys share one bucket. Default:
            /// 1,000,000, which take at most 38 MB.
            #[must_use]
            pub fn max_keys(self, max_keys: usize) -> Self {
                self.0.meter.buckets.set_max_keys(max_keys);
                self
            }

            /// Chooses the quota for a request's key, as from its plan. `None` is the layer's own.
            ///
            /// A key whose quota changes keeps what it has used. A key with a quota of its own
            /// takes up to 80 bytes more.
            #[must_use]
            pub fn quota_by(
                self,
                plan: impl Fn(&$crate::RequestHead<'_>) -> Option<Quota> + Send + Sync + 'static,
            ) -> Self {
                self.with(|config| config.plans = Callback::some(plan))
            }

            /// Lets up to `len` requests wait, in order of arrival, for tokens that come within
            /// `max_wait`. Others are refused at once. Default: nothing waits.
            ///
            /// With [`per`](Self::per), each key has such a queue, and at most 100,000 wait in all.
            #[must_use]
            pub fn queue(self, len: usize, max_wait: std::time::Duration) -> Self {
                let max_wait = if len == 0 {
                    0
                } else {
                    $crate::limiter::nanos(max_wait)
                };
                self.with(|config| (config.terms.queue, config.terms.max_wait) = (len, max_wait))
            }

            /// Adds quota headers to responses, admitted and refused. Default: none.
            #[must_use]
            pub fn quota_headers(self, headers: $crate::QuotaHeaders) -> Self {
                self.with(|config| {
                    config.options.responder.headers = headers;
                    config.terms.headers = headers;
                })
            }

            #[cfg(feature = "redis")]
            pub(crate) fn with_store(
                self,
                store: Arc<dyn $crate::limits::rate::SharedStore>,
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
            }
        }

        impl $crate::gate::limit::Single for $layer {
            fn options(&self) -> &Options {
                &self.0.options
            }

            fn add_gauges(&self, stats: &mut $crate::Stats) {
                stats.keys = self.0.meter.buckets.keys() as u64;
            }
        }
    };
}
