//! The key table: one bucket for each digest, in shards that grow and clean themselves alone, so
//! that no call pays for the whole table.
//!
//! A change of rate only notes the new one. Each shard restates its buckets when it is next locked,
//! as of the moment of the change, so no request can see the old rate and none waits for all keys.

use std::collections::HashMap;
use std::hash::BuildHasherDefault;
use std::num::NonZeroU64;
use std::ops::DerefMut;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use super::entries::{BLOCK, Entries, Entry};
use super::rate::{Excess, Rate};
use super::sync::{Aligned, Lock};
use super::{Ask, Charge, Grant, Holdings, Nanos, Quota, Shortfall};

const SHARDS: usize = 128;
/// The rest between two passes over a shard. A routine pass also spares buckets that have been
/// full for less than this, so that busy keys are not dropped and added again and again.
const SWEEP_INTERVAL: Nanos = 1_000_000_000;
/// Places that a new key looks at for room when the table is at its cap.
const RECLAIM_PLACES: usize = 256;

pub(super) struct Table {
    shards: Box<[Aligned<Lock<Shard>>; SHARDS]>,
    /// How often the rate has changed.
    changes: AtomicU64,
    /// Kept apart from the rest, which every call reads, because inserts write to it.
    census: Box<Census>,
    /// The rate in force, and since when.
    latest: Box<Lock<(Rate, Nanos)>>,
}

#[derive(Default)]
#[repr(align(64))]
struct Census {
    keys: AtomicUsize,
    next_to_reclaim: AtomicUsize,
}

// In this order, a usual call writes to only the cache line that holds the lock, and reads the next.
#[repr(C)]
struct Shard {
    admitted: u64,
    rejected: u64,
    /// Until then a known key needs no upkeep: the next sweep, or 0 while any key has a plan.
    quick_until: Nanos,
    /// The changes that `rate` and the buckets have followed.
    changes: u64,
    entries: Entries,
    rate: Rate,
    plans: Plans,
    excesses: ByKey<Excess>,
    next_sweep: Nanos,
    sweep_step: usize,
}

/// Its keys are digests under the secret seed already.
type ByKey<V> = HashMap<u64, V, BuildHasherDefault<ahash::AHasher>>;
/// The keys whose quota is not the common one.
type Plans = ByKey<Quota>;

impl Table {
    pub(super) fn new(rate: Rate) -> Self {
        let shard = |_| {
            Aligned(Lock::new(Shard {
                admitted: 0,
                rejected: 0,
                quick_until: 0,
                next_sweep: 0,
                changes: 0,
                entries: Entries::default(),
                rate,
                plans: Plans::default(),
                excesses: ByKey::default(),
                sweep_step: 0,
            }))
        };
        Self {
            shards: Box::new(std::array::from_fn(shard)),
            census: Box::default(),
            latest: Box::new(Lock::new((rate, 0))),
            changes: AtomicU64::new(0),
        }
    }

    /// `None` if the key needs [upkeep](Self::take). It asks for the time after it has looked for
    /// the key, so that the clock is read while the bucket comes from memory.
    #[inline(always)]
    pub(super) fn take_known(
        &self,
        key: u64,
        now: impl FnOnce() -> Nanos,
        ask: Ask,
    ) -> Option<Result<Grant, Shortfall>> {
        let shard = &mut *self.lock(self.shard(key));
        let (full_at, now) = (shard.entries.get_mut(stored(key).get())?, now());
        if now >= shard.quick_until {
            return None;
        }
        let result = shard.rate.take(full_at, now, ask);
        Some(shard.count(key, ask, result))
    }

    /// Also for a new key, a key with a plan, or a shard that is due for cleaning. `None` if the
    /// key is new and there is no room for it.
    pub(super) fn take(
        &self,
        key: u64,
        plan: Option<Quota>,
        now: Nanos,
        ask: Ask,
        max_keys: usize,
    ) -> Option<Result<Grant, Shortfall>> {
        let attempt = || {
            let mut shard = self.lock(self.shard(key));
            if now >= shard.next_sweep {
                self.forget(shard.sweep(now, now.saturating_sub(SWEEP_INTERVAL)));
            }
            let claim = || {
                let room = |keys| (keys < max_keys).then_some(keys + usize::from(!ask.peek));
                self.census
                    .keys
                    .fetch_update(Relaxed, Relaxed, room)
                    .is_ok()
            };
            let taken = shard.take(stored(key).get(), plan, now, ask, claim);
            shard.quick_until = if shard.plans.is_empty() {
                shard.next_sweep
            } else {
                0
            };
            taken
        };
        attempt().or_else(|| self.reclaim(now).then(attempt).flatten())
    }

    /// For a table that is at its cap.
    pub(super) fn has_room_for(&self, key: u64, now: Nanos) -> bool {
        let has_bucket = self
            .lock(self.shard(key))
            .entries
            .get_mut(stored(key).get())
            .is_some();
        has_bucket || self.reclaim(now)
    }

    pub(super) fn holdings(&self, key: u64, now: Nanos) -> Holdings {
        let shard = &mut *self.lock(self.shard(key));
        let full_at = shard.entries.get_mut(stored(key).get()).map_or(0, |it| *it);
        rate_of(&shard.plans, stored(key).get(), shard.rate).holdings(full_at, now)
    }

    pub(super) fn reset(&self, key: u64) {
        let shard = &mut *self.lock(self.shard(key));
        shard.excesses.remove(&stored(key).get());
        if let Some(full_at) = shard.entries.get_mut(stored(key).get()) {
            *full_at = 0;
        }
    }

    /// False if the key has no bucket.
    pub(super) fn refund(&self, key: u64, now: Nanos, charge: &Charge) -> bool {
        let shard = &mut *self.lock(self.shard(key));
        let rate = rate_of(&shard.plans, stored(key).get(), shard.rate);
        let full_at = shard.entries.get_mut(stored(key).get());
        full_at
            .map(|full_at| rate.refund(full_at, now, charge))
            .is_some()
    }

    pub(super) fn set_rate(&self, to: Rate, now: Nanos) {
        let mut latest = self.latest.lock();
        *latest = (to, now);
        // After the rate, so that a shard which sees this count finds that rate or a later one.
        self.changes.fetch_add(1, Relaxed);
    }

    pub(super) fn catch_up(&self) {
        self.shards
            .iter()
            .for_each(|shard| drop(self.lock(&shard.0)));
    }

    #[inline(always)]
    fn lock<'a>(&self, shard: &'a Lock<Shard>) -> impl DerefMut<Target = Shard> + use<'a> {
        let mut shard = shard.lock();
        if shard.changes != self.changes.load(Relaxed) {
            self.restate(&mut shard);
        }
        shard
    }

    #[cold]
    fn restate(&self, shard: &mut Shard) {
        let latest = self.latest.lock();
        let (to, since) = *latest;
        shard.changes = self.changes.load(Relaxed);
        drop(latest);
        for entry in shard.entries.iter_mut() {
            if !shard.plans.contains_key(&entry.key) {
                entry.full_at = shard.rate.convert(entry.full_at, since, &to);
            }
        }
        shard.rate = to;
    }

    pub(super) fn keys(&self) -> usize {
        self.census.keys.load(Relaxed)
    }

    /// Calls admitted and refused.
    pub(super) fn counts(&self) -> (u64, u64) {
        self.shards.iter().fold((0, 0), |sum, shard| {
            let shard = shard.0.lock();
            (sum.0 + shard.admitted, sum.1 + shard.rejected)
        })
    }

    #[inline]
    fn shard(&self, key: u64) -> &Lock<Shard> {
        // `Entries` uses the high bits, and `stored` sets the lowest.
        &self.shards[(key >> 1) as usize % SHARDS].0
    }

    /// Looks for refilled buckets in all shards in turn: the new key's own may have none.
    fn reclaim(&self, now: Nanos) -> bool {
        let mut looked_at = 0;
        while looked_at < RECLAIM_PLACES {
            let turn = self.census.next_to_reclaim.fetch_add(1, Relaxed);
            let mut shard = self.lock(&self.shards[turn % SHARDS].0);
            looked_at += (shard.entries.len() * 2).clamp(1, 4 * BLOCK);
            let dropped = shard.sweep(now, now);
            if dropped > 0 {
                self.forget(dropped);
                return true;
            }
        }
        false
    }

    fn forget(&self, dropped: usize) {
        if dropped > 0 {
            self.census.keys.fetch_sub(dropped, Relaxed);
        }
    }
}

impl Shard {
    fn take(
        &mut self,
        key: u64,
        plan: Option<Quota>,
        now: Nanos,
        ask: Ask,
        claim_room: impl FnOnce() -> bool,
    ) -> Option<Result<Grant, Shortfall>> {
        let plan = plan.filter(|quota| *quota != self.rate.quota());
        let rate = plan.map_or(self.rate, |plan| self.rate.with_quota(plan));
        let result = match self.entries.get_mut(key) {
            Some(full_at) if self.plans.get(&key) == plan.as_ref() => rate.take(full_at, now, ask),
            Some(full_at) => {
                let earlier = rate_of(&self.plans, key, self.rate);
                let before = (*full_at, self.excesses.get(&key).copied());
                let (converted, excess) = earlier.change_plan(before, now, &rate);
                let mut after = converted;
                let result = rate.take(&mut after, now, ask);
                // A smaller quota cuts what was used, which a visit to it must not make for good.
                if after != converted || earlier.quota().calendar().is_none() {
                    *full_at = after;
                    self.plans.remove(&key);
                    self.plans.extend(plan.map(|plan| (key, plan)));
                    self.excesses.remove(&key);
                    self.excesses.extend(excess.map(|excess| (key, excess)));
                }
                result
            }
            None => {
                let mut full_at = 0;
                let result = rate.take(&mut full_at, now, ask);
                if result.is_ok() && !claim_room() {
                    return None;
                }
                if result.is_ok() && !ask.peek {
                    self.entries.insert(Entry { key, full_at });
                    self.plans.extend(plan.map(|plan| (key, plan)));
                }
                result
            }
        };
        Some(self.count(key, ask, result))
    }

    #[inline]
    fn count(
        &mut self,
        key: u64,
        ask: Ask,
        mut result: Result<Grant, Shortfall>,
    ) -> Result<Grant, Shortfall> {
        match (ask.peek, &mut result) {
            (true, _) => {}
            (false, Ok(grant)) => {
                grant.charge.key = Some(stored(key));
                self.admitted += u64::from(!ask.is_owed);
            }
            (false, Err(_)) => self.rejected += 1,
        }
        result
    }

    /// One step of a pass: drops buckets that were full by `full_by`, and says how many.
    fn sweep(&mut self, now: Nanos, full_by: Nanos) -> usize {
        let before = self.entries.len();
        // In scattered order: emptying one end while keys arrive evenly would crowd the other.
        let steps = self.entries.blocks().next_power_of_two();
        let reversed = self.sweep_step.reverse_bits();
        let block = reversed
            .checked_shr(usize::BITS - steps.ilog2())
            .unwrap_or(0);
        self.entries.sweep(block, |Entry { key, full_at }| {
            let has_refilled = |excess: &Excess| excess.refilled_at <= full_by;
            let is_full = rate_of(&self.plans, key, self.rate).is_full(full_at, full_by)
                && self.excesses.get(&key).is_none_or(has_refilled);
            if is_full && !(self.plans.is_empty() && self.excesses.is_empty()) {
                self.plans.remove(&key);
                self.excesses.remove(&key);
            }
            is_full
        });
        self.sweep_step += 1;
        if self.sweep_step >= steps {
            self.sweep_step = 0;
            self.next_sweep = now.saturating_add(SWEEP_INTERVAL);
            self.entries.shrink_if_sparse();
            self.plans.shrink_to(4 * self.plans.len());
            self.excesses.shrink_to(4 * self.excesses.len());
        }
        before - self.entries.len()
    }
}

/// A digest as the table knows it, which is never 0.
#[inline]
pub(super) fn stored(digest: u64) -> NonZeroU64 {
    NonZeroU64::MIN | digest
}

#[inline]
fn rate_of(plans: &Plans, key: u64, common: Rate) -> Rate {
    plans
        .get(&key)
        .map_or(common, |plan| common.with_quota(*plan))
}
