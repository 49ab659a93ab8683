//! The key table: one bucket for each digest, in shards that grow and clean themselves alone, so
//! that no call pays for the whole table.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use hashbrown::HashTable;

use super::rate::Rate;
use super::{Ask, Charge, Grant, Lock, Nanos, Quota, Shortfall};

const SHARDS: usize = 64;
/// The rest between two passes over a shard. A routine pass also spares buckets that have been
/// full for less than this, so that busy keys are not dropped and added again and again.
const SWEEP_INTERVAL: Nanos = 1_000_000_000;
/// Slots that one call looks at during a pass.
const SWEEP_STEP: usize = 16;
/// Slots that a new key looks at for room when the table is at its cap.
const RECLAIM_STEPS: usize = 160;

pub(super) struct Table {
    shards: Box<[Aligned; SHARDS]>,
    /// Kept apart from `shards`, which every call reads, because inserts write to it.
    census: Box<Census>,
}

#[derive(Default)]
#[repr(align(64))]
struct Census {
    keys: AtomicUsize,
    next_to_reclaim: AtomicUsize,
}

#[repr(align(64))]
struct Aligned(Lock<Shard>);

// In this order, a usual call writes to only the cache line that holds the lock.
#[repr(C)]
struct Shard {
    admitted: u64,
    rejected: u64,
    next_sweep: Nanos,
    entries: HashTable<Entry>,
    rate: Rate,
    /// The keys whose quota is not `rate`.
    plans: HashTable<(u64, Quota)>,
    cursor: usize,
}

#[derive(Clone, Copy)]
struct Entry {
    key: u64,
    full_at: u64,
}

type Verdict = Result<Grant, Shortfall>;

impl Table {
    pub(super) fn new(rate: Rate) -> Self {
        let shard = |_| {
            Aligned(Lock::new(Shard {
                admitted: 0,
                rejected: 0,
                next_sweep: 0,
                entries: HashTable::new(),
                rate,
                plans: HashTable::new(),
                cursor: 0,
            }))
        };
        Self {
            shards: Box::new(std::array::from_fn(shard)),
            census: Box::default(),
        }
    }

    /// The usual case alone: a key that is known, on the common quota, with no cleaning due.
    #[inline]
    pub(super) fn take_known(&self, key: u64, now: Nanos, ask: Ask) -> Option<Verdict> {
        let mut shard = self.shard(key).lock();
        let shard = &mut *shard;
        if now >= shard.next_sweep || !shard.plans.is_empty() {
            return None;
        }
        let entry = shard.entries.find_mut(key, |entry| entry.key == key)?;
        let verdict = shard.rate.take(&mut entry.full_at, now, ask);
        shard.count(ask, verdict.is_ok());
        Some(verdict)
    }

    /// `None` if the key is new and there is no room for it.
    pub(super) fn take(
        &self,
        key: u64,
        plan: Option<Quota>,
        now: Nanos,
        ask: Ask,
        max_keys: usize,
    ) -> Option<Verdict> {
        let attempt = || {
            let mut shard = self.shard(key).lock();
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
            shard.take(key, plan, now, ask, claim)
        };
        attempt().or_else(|| self.reclaim(now).then(attempt).flatten())
    }

    /// False if the key has no bucket.
    pub(super) fn refund(&self, key: u64, now: Nanos, charge: &Charge) -> bool {
        let mut shard = self.shard(key).lock();
        let rate = shard.rate_of(key);
        let entry = shard.entries.find_mut(key, |entry| entry.key == key);
        entry
            .map(|entry| rate.refund(&mut entry.full_at, now, charge))
            .is_some()
    }

    pub(super) fn set_rate(&self, to: Rate, now: Nanos) {
        for shard in self.shards.iter() {
            let shard = &mut *shard.0.lock();
            for entry in &mut shard.entries {
                if plan_of(&shard.plans, entry.key).is_none() {
                    entry.full_at = shard.rate.convert(entry.full_at, now, &to);
                }
            }
            shard.rate = to;
        }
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
        // hashbrown uses the lowest and the highest bits.
        &self.shards[(key >> 32) as usize % SHARDS].0
    }

    /// Looks for refilled buckets in all shards in turn: the new key's own may have none.
    fn reclaim(&self, now: Nanos) -> bool {
        let mut looked_at = 0;
        while looked_at < RECLAIM_STEPS {
            let turn = self.census.next_to_reclaim.fetch_add(1, Relaxed);
            let mut shard = self.shards[turn % SHARDS].0.lock();
            looked_at += shard.entries.len().clamp(1, SWEEP_STEP);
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
    ) -> Option<Verdict> {
        let plan = plan.filter(|quota| *quota != self.rate.quota());
        let rate = plan.map_or(self.rate, Rate::new);
        let old_plan = plan_of(&self.plans, key);
        let verdict = match self.entries.find_mut(key, |entry| entry.key == key) {
            Some(entry) => {
                if old_plan != plan {
                    let old = old_plan.map_or(self.rate, Rate::new);
                    entry.full_at = old.convert(entry.full_at, now, &rate);
                    set_plan(&mut self.plans, key, plan);
                }
                rate.take(&mut entry.full_at, now, ask)
            }
            None => {
                let mut full_at = 0;
                let verdict = rate.take(&mut full_at, now, ask);
                if verdict.is_ok() && !claim_room() {
                    return None;
                }
                if verdict.is_ok() && !ask.peek {
                    self.insert(Entry { key, full_at });
                    set_plan(&mut self.plans, key, plan);
                }
                verdict
            }
        };
        self.count(ask, verdict.is_ok());
        Some(verdict)
    }

    #[inline]
    fn count(&mut self, ask: Ask, admitted: bool) {
        match (ask.peek, admitted) {
            (true, _) => {}
            (false, true) => self.admitted += 1,
            (false, false) => self.rejected += 1,
        }
    }

    fn insert(&mut self, entry: Entry) {
        let len = self.entries.len();
        // Left alone, hashbrown doubles a half-full table that removals have cluttered.
        if len == self.entries.capacity() {
            let mut roomy = HashTable::with_capacity(len + len / 4 + 1);
            for entry in &self.entries {
                roomy.insert_unique(entry.key, *entry, |entry| entry.key);
            }
            self.entries = roomy;
        }
        self.entries
            .insert_unique(entry.key, entry, |entry| entry.key);
    }

    /// One step of a pass: drops buckets that were full by `full_by`, and says how many.
    fn sweep(&mut self, now: Nanos, full_by: Nanos) -> usize {
        let before = self.entries.len();
        let end = self.entries.num_buckets().min(self.cursor + SWEEP_STEP);
        for index in self.cursor..end {
            let Some(&Entry { key, full_at }) = self.entries.get_bucket(index) else {
                continue;
            };
            if self.rate_of(key).is_full(full_at, full_by)
                && let Ok(entry) = self.entries.get_bucket_entry(index)
            {
                entry.remove();
                set_plan(&mut self.plans, key, None);
            }
        }
        self.cursor = end;
        if end == self.entries.num_buckets() {
            self.cursor = 0;
            self.next_sweep = now.saturating_add(SWEEP_INTERVAL);
            let needed = self.entries.len().max(SWEEP_STEP);
            if needed < self.entries.capacity() / 8 {
                self.entries.shrink_to(2 * needed, |entry| entry.key);
                self.plans.shrink_to_fit(|plan| plan.0);
            }
        }
        before - self.entries.len()
    }

    fn rate_of(&self, key: u64) -> Rate {
        plan_of(&self.plans, key).map_or(self.rate, Rate::new)
    }
}

fn plan_of(plans: &HashTable<(u64, Quota)>, key: u64) -> Option<Quota> {
    plans.find(key, |plan| plan.0 == key).map(|plan| plan.1)
}

fn set_plan(plans: &mut HashTable<(u64, Quota)>, key: u64, quota: Option<Quota>) {
    if let Ok(old) = plans.find_entry(key, |plan| plan.0 == key) {
        old.remove();
    }
    if let Some(quota) = quota {
        plans.insert_unique(key, (key, quota), |plan| plan.0);
    }
}
