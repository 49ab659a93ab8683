//! Reads and resets the bucket of a key that an operator has named.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::{RateLimit, RateState};
use crate::key::{KeyError, OwnedKey};
use crate::limits::store::{SharedBucket, SharedStore};
use crate::middleware::options::{Balance, KeyBucket};

struct Named {
    state: Arc<RateState>,
    limit: Arc<str>,
    key: OwnedKey,
    store: Option<Arc<dyn SharedStore>>,
    has_plans: bool,
}

impl RateLimit {
    /// With `has_plans`, the key's quota need not be the limit's.
    pub(crate) fn bucket_of(&self, key: OwnedKey, has_plans: bool) -> Box<dyn KeyBucket> {
        Box::new(Named {
            state: self.state.clone(),
            limit: self.state.counters.stored_name(),
            key,
            store: self.store.clone(),
            has_plans,
        })
    }
}

impl Named {
    fn in_store(&self) -> SharedBucket<'_> {
        SharedBucket {
            limit: &self.limit,
            unit: self.state.unit,
            key: &self.key.bytes,
            quota: self.state.buckets.quota(),
        }
    }
}

impl KeyBucket for Named {
    fn balance(&self) -> BoxFuture<'_, Result<Balance, KeyError>> {
        Box::pin(async {
            let state = &self.state;
            let holdings = match &self.store {
                Some(store) => store.holdings(self.in_store(), self.has_plans).await,
                None => Ok(state
                    .buckets
                    .holdings(self.key.digest, state.counters.clock.now())),
            };
            let holdings = holdings.map_err(KeyError::of_store)?;
            Ok(Balance {
                unit: state.unit.plural(),
                quota: holdings.level.quota,
                remaining: holdings.level.remaining,
                debt: holdings.debt,
                full_in: Duration::from_nanos(holdings.level.reset),
            })
        })
    }

    fn reset(&self) -> BoxFuture<'_, Result<(), KeyError>> {
        Box::pin(async {
            if let Some(store) = &self.store {
                store
                    .reset(self.in_store())
                    .await
                    .map_err(KeyError::of_store)?;
            }
            // With a store, this is the bucket that an outage would fall back on.
            self.state.buckets.reset(self.key.digest);
            tracing::info!(limit = %self.limit, unit = self.state.unit.plural(), "a key was reset");
            Ok(())
        })
    }
}
