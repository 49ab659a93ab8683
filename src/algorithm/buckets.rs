//! The buckets of one limit: one for all, or one for each key.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::rate::Rate;
use super::sync::{Aligned, Lock};
use super::table::Table;
use super::{Ask, Charge, DEFAULT_MAX_KEYS, Dates, Grant, Holdings, Nanos, Quota, Shortfall};

pub(crate) struct Buckets {
    table: OnceLock<Table>,
    max_keys: AtomicUsize,
    /// For calls with no key, and for new keys while the table is at its cap.
    common: Box<Aligned<Lock<Common>>>,
}

// In this order, a call writes to only the cache line that holds the lock.
#[repr(C)]
struct Common {
    full_at: u64,
    admitted: u64,
    rejected: u64,
    rate: Rate,
}

impl Buckets {
    pub(crate) fn new(quota: Quota, dates: Dates) -> Self {
        Self {
            common: Box::new(Aligned(Lock::new(Common {
                rate: Rate::new(quota, dates),
                full_at: 0,
                admitted: 0,
                rejected: 0,
            }))),
            table: OnceLock::new(),
            max_keys: AtomicUsize::new(DEFAULT_MAX_KEYS),
        }
    }

    /// Takes from the bucket of `key`, which follows `plan` if there is one. With no key, or no
    /// room for it, that is the common bucket.
    pub(crate) fn take(
        &self,
        key: Option<u64>,
        plan: Option<Quota>,
        now: Nanos,
        ask: Ask,
    ) -> Result<Grant, Shortfall> {
        let max_keys = self.max_keys.load(Relaxed);
        let own = key.and_then(|key| self.table().take(key, plan, now, ask, max_keys));
        own.unwrap_or_else(|| self.take_common(now, ask))
    }

    /// As [`take`](Self::take) with no plan, or `None` if the key is new or needs upkeep. It reads
    /// the clock when that costs least.
    #[inline(always)]
    pub(crate) fn take_known(
        &self,
        key: Option<u64>,
        now: impl FnOnce() -> Nanos,
        ask: Ask,
    ) -> Option<Result<Grant, Shortfall>> {
        match key {
            Some(key) => self.table.get()?.take_known(key, now, ask),
            None => Some(self.take_common(now(), ask)),
        }
    }

    #[inline(always)]
    fn take_common(&self, now: Nanos, ask: Ask) -> Result<Grant, Shortfall> {
        let common = &mut *self.common.0.lock();
        let result = common.rate.take(&mut common.full_at, now, ask);
        match (ask.peek | ask.is_owed, &result) {
            (true, _) => {}
            (false, Ok(_)) => common.admitted += 1,
            (false, Err(_)) => common.rejected += 1,
        }
        result
    }

    /// What the bucket that `key` would be charged to has, under the quota that it last had.
    pub(crate) fn holdings(&self, key: Option<u64>, now: Nanos) -> Holdings {
        match key.filter(|key| self.has_room_for(*key, now)) {
            Some(key) => self.table().holdings(key, now),
            None => {
                let common = self.common.0.lock();
                common.rate.holdings(common.full_at, now)
            }
        }
    }

    /// Fills the bucket of `key`, if it has one of its own, or with no key the common one.
    pub(crate) fn reset(&self, key: Option<u64>) {
        match key {
            Some(key) => self.table().reset(key),
            None => self.common.0.lock().full_at = 0,
        }
    }

    /// False if `key` would have to share the common bucket.
    pub(crate) fn has_room_for(&self, key: u64, now: Nanos) -> bool {
        !self.is_at_cap() || self.table().has_room_for(key, now)
    }

    #[inline]
    fn table(&self) -> &Table {
        self.table.get().unwrap_or_else(|| self.make_table())
    }

    #[cold]
    fn make_table(&self) -> &Table {
        // Under the lock, so that a change of quota cannot miss a table that is being made.
        let common = self.common.0.lock();
        self.table.get_or_init(|| Table::new(common.rate))
    }

    /// False if the key has no bucket to give back to.
    pub(crate) fn refund(&self, now: Nanos, charge: &Charge) -> bool {
        match charge.key {
            Some(key) => {
                let table = self.table.get();
                table.is_some_and(|table| table.refund(key.get(), now, charge))
            }
            None => {
                let common = &mut *self.common.0.lock();
                common.rate.refund(&mut common.full_at, now, charge);
                true
            }
        }
    }

    pub(crate) fn quota(&self) -> Quota {
        self.common.0.lock().rate.quota()
    }

    /// Takes effect at once, and takes the same time however many keys there are. Call
    /// [`catch_up`](Self::catch_up) afterwards.
    pub(crate) fn set_quota(&self, quota: Quota, now: Nanos) {
        let mut common = self.common.0.lock();
        if common.rate.quota() == quota {
            return;
        }
        let rate = common.rate.with_quota(quota);
        common.full_at = common.rate.convert(common.full_at, now, &rate);
        common.rate = rate;
        if let Some(table) = self.table.get() {
            table.set_rate(rate, now);
        }
    }

    /// Restates the keys' buckets under the latest quota, so that requests need not.
    pub(crate) fn catch_up(&self) {
        self.table.get().into_iter().for_each(Table::catch_up);
    }

    pub(crate) fn set_max_keys(&self, max_keys: usize) {
        self.max_keys.store(max_keys, Relaxed);
    }

    pub(crate) fn max_keys(&self) -> usize {
        self.max_keys.load(Relaxed)
    }

    pub(crate) fn keys(&self) -> usize {
        self.table.get().map_or(0, Table::keys)
    }

    pub(crate) fn is_at_cap(&self) -> bool {
        self.keys() >= self.max_keys.load(Relaxed)
    }

    /// Calls admitted and refused.
    pub(crate) fn counts(&self) -> (u64, u64) {
        let (admitted, rejected) = self.table.get().map_or((0, 0), Table::counts);
        let common = self.common.0.lock();
        (admitted + common.admitted, rejected + common.rejected)
    }
}

impl std::fmt::Debug for Buckets {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Buckets")
            .field("quota", &self.quota())
            .field("keys", &self.keys())
            .finish()
    }
}
