//! Reads and resets the bucket of a key that an operator has named.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::alerts::usage;
use super::{RateLimit, RateState};
use crate::algorithm::{Calendar, Period, Quota};
use crate::key::{KeyError, OwnedKey};
use crate::limits::store::{SharedBucket, SharedStore};
use crate::middleware::options::{Balance, KeyBucket, Usage};

struct Named {
    state: Arc<RateState>,
    limit: Arc<str>,
    key: OwnedKey,
    store: Option<Arc<dyn SharedStore>>,
    has_plans: bool,
    has_bans: bool,
}

impl RateLimit {
    pub(crate) fn bucket_of(&self, key: OwnedKey) -> Box<dyn KeyBucket> {
        Box::new(Named {
            state: self.state.clone(),
            limit: self.state.counters.stored_name(),
            key,
            store: self.store.clone(),
            has_plans: self.has_plans,
            has_bans: self.bans.is_some(),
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

    /// `calendar` is for a key that has used nothing.
    async fn usage_by(&self, calendar: Calendar) -> Result<Usage, KeyError> {
        let clock = self.state.counters.clock;
        let tally = match &self.store {
            Some(store) => store.tally(self.in_store(), calendar).await,
            None => {
                let (records, date) = (self.state.records.lock(), self.state.dates.at(clock.now()));
                Ok(records.tally(self.key.digest, calendar, date))
            }
        };
        Ok(usage(self.state.unit, tally.map_err(KeyError::of_store)?))
    }
}

impl KeyBucket for Named {
    fn balance(&self) -> BoxFuture<'_, Result<Balance, KeyError>> {
        Box::pin(async {
            let (state, key) = (&self.state, self.key.digest);
            let now = state.counters.clock.now();
            let holdings = match &self.store {
                Some(store) => store.holdings(self.in_store(), self.has_plans).await,
                None => Ok((state.buckets.holdings(key, now), state.status(key))),
            };
            let (holdings, status) = holdings.map_err(KeyError::of_store)?;
            let quota = holdings.level.quota;
            let usage = match quota.calendar() {
                Some(calendar) => Some(self.usage_by(calendar).await?),
                None => None,
            };
            let used = usage.map_or(0, |usage| usage.current);
            let unused = quota.max_burst().saturating_sub(used);
            let is_banned = self.has_bans && status.banned_for > 0;
            Ok(Balance {
                unit: state.unit.name(),
                quota,
                remaining: holdings.level.remaining.min(unused),
                usage,
                banned_for: is_banned.then(|| Duration::from_nanos(status.banned_for)),
                debt: holdings.debt,
                full_in: Duration::from_nanos(holdings.level.reset),
            })
        })
    }

    fn usage(&self) -> BoxFuture<'_, Result<Option<Usage>, KeyError>> {
        let of_plans = Quota::per_calendar(1, Period::Month).calendar();
        let own = self.state.buckets.quota().calendar();
        Box::pin(async move {
            match own.or(of_plans.filter(|_| self.has_plans)) {
                Some(calendar) => self.usage_by(calendar).await.map(Some),
                None => Ok(None),
            }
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
            let (clock, mut records) = (self.state.counters.clock, self.state.records.lock());
            records.reset(self.key.digest, self.state.dates.at(clock.now()));
            self.state.buckets.reset(self.key.digest);
            drop(records);
            tracing::info!(limit = %self.limit, unit = self.state.unit.name(), "a key was reset");
            Ok(())
        })
    }
}
