//! The slots of one key, and the table of them.

use std::collections::BTreeMap;

use super::Capacity;
use super::claim::ClaimId;
use super::retry::Retries;
use super::share::Share;
use crate::algorithm::adaptive::Controller;
use crate::algorithm::digest_map::DigestMap;
use crate::algorithm::fair_queue::{FairQueue, OwnRoom, Shared};
use crate::algorithm::resting::{Rest, Resting};

/// Idle keys keep the limit that they have learned: the latest this many, or half the cap.
const MAX_RESTING: usize = 1_024;

#[derive(Debug, Default)]
pub(super) struct KeyState {
    pub used: u64,
    /// The requests that name this key, also those that are out.
    pub claims: usize,
    /// That of its latest request.
    pub plan: Option<u32>,
    pub controller: Option<Box<Controller>>,
    /// Made when it is first needed.
    pub fair_queue: Option<Box<FairQueue<ClaimId>>>,
    pub retries: Retries,
    /// Set while its slots are a share of a fleet's.
    pub share: Option<Box<Share>>,
    rest: Option<Rest>,
}

#[derive(Debug)]
pub(super) struct Keys {
    pub common: KeyState,
    pub by_key: DigestMap<KeyState>,
    resting: Resting<u64>,
    /// How many keys have each adaptive limit.
    limits: BTreeMap<u64, usize>,
}

impl KeyState {
    fn new(capacity: Capacity) -> Self {
        let mut key_state = Self::default();
        key_state.follow(capacity);
        key_state
    }

    fn follow(&mut self, capacity: Capacity) {
        self.controller = match capacity {
            Capacity::Fixed(_) => None,
            Capacity::Adaptive(bounds) => Some(Box::new(Controller::new(bounds))),
        };
    }

    /// Its slots on all instances together.
    #[inline]
    pub(super) fn total(&self, capacity: &Capacity) -> u64 {
        match capacity {
            Capacity::Fixed(all) => self.plan.map_or(*all, u64::from),
            Capacity::Adaptive(_) => {
                let found = self.controller.as_ref().map_or(1, |it| it.limit());
                self.plan.map_or(found, |plan| found.min(plan.into()))
            }
        }
    }

    #[inline]
    pub(super) fn limit(&self, capacity: &Capacity) -> u64 {
        match (capacity, &self.share) {
            (Capacity::Fixed(_), Some(share)) => share.limit,
            _ => self.total(capacity),
        }
    }

    /// Work above a limit that has since been lowered runs alone, so that it cannot jam the queue.
    #[inline]
    pub(super) fn fits(&self, slots: u64, capacity: &Capacity) -> bool {
        let (sum, limit) = (self.used.checked_add(slots), self.limit(capacity));
        sum.is_some_and(|sum| sum <= limit)
            || (self.used == 0 && limit > 0 && limit >= self.total(capacity))
    }

    /// The slots among which the queue divides. While the fleet has some to spare, all count.
    pub(super) fn divided(&self, capacity: &Capacity) -> u64 {
        match (capacity, &self.share) {
            (Capacity::Fixed(_), Some(share)) if share.is_short => {
                share.limit.max(1).min(self.total(capacity))
            }
            _ => self.total(capacity),
        }
    }

    #[inline]
    pub(super) fn has_waiters(&self) -> bool {
        self.fair_queue()
            .is_some_and(|fair_queue| !fair_queue.is_empty())
    }

    pub(super) fn waiting(&self) -> usize {
        self.fair_queue().map_or(0, |fair_queue| fair_queue.len())
    }

    #[inline]
    pub(super) fn fair_queue(&self) -> Option<&FairQueue<ClaimId>> {
        self.fair_queue.as_deref()
    }

    #[inline]
    pub(super) fn open_queue(&mut self, shared: Shared) -> &mut FairQueue<ClaimId> {
        self.fair_queue
            .get_or_insert_with(|| Box::new(FairQueue::new(shared)))
    }

    /// The queue, for a question about whom it keeps out.
    #[inline]
    pub(super) fn updated_queue(&mut self) -> Option<&mut FairQueue<ClaimId>> {
        let own_room = self.long_requests().map(|it| OwnRoom {
            long: it.age(),
            is_full: it.is_full(),
            lent: it.extra_slots(),
        });
        let fair_queue = self.fair_queue.as_deref_mut()?;
        (fair_queue.own_room, fair_queue.slots_used) = (own_room, self.used);
        Some(fair_queue)
    }
}

impl Keys {
    pub(super) fn new(capacity: Capacity) -> Self {
        Self {
            common: KeyState::new(capacity),
            by_key: DigestMap::default(),
            resting: Resting::default(),
            limits: BTreeMap::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.by_key.len()
    }

    pub(super) fn find(&self, key: Option<u64>) -> Option<&KeyState> {
        key.map_or(Some(&self.common), |key| self.by_key.get(key))
    }

    pub(super) fn find_mut(&mut self, key: Option<u64>) -> Option<&mut KeyState> {
        key.map_or(Some(&mut self.common), |key| self.by_key.get_mut(key))
    }

    /// The state of a key that has a claim, which lasts as long as that does.
    #[inline]
    pub(super) fn of(&mut self, key: Option<u64>) -> &mut KeyState {
        match key {
            None => &mut self.common,
            Some(key) => self
                .by_key
                .get_mut(key)
                .expect("a claim keeps the state of its key"),
        }
    }

    /// Makes sure that `key` has state, unless `max_keys` have requests.
    pub(super) fn open(&mut self, key: u64, capacity: Capacity, max_keys: usize) -> bool {
        if let Some(key_state) = self.by_key.get_mut(key) {
            self.resting.remove(key_state.rest.take());
            return true;
        }
        if self.by_key.len() >= max_keys {
            let Some(resting) = self.resting.forget_beyond(0) else {
                return false;
            };
            self.forget(resting);
        }
        let key_state = KeyState::new(capacity);
        self.count_limit(None, key_state.controller.as_ref().map(|it| it.limit()));
        self.by_key.insert(key, key_state);
        true
    }

    /// Drops the state of `key`, or lets it rest, if it has no requests.
    pub(super) fn close_if_idle(&mut self, key: u64, max_keys: usize) {
        let Some(key_state) = self
            .by_key
            .get_mut(key)
            .filter(|key_state| key_state.claims == 0)
        else {
            return;
        };
        if key_state.controller.is_none() {
            return self.forget(key);
        }
        (key_state.fair_queue, key_state.rest) = (None, Some(self.resting.add(key)));
        if let Some(oldest) = self.resting.forget_beyond(MAX_RESTING.min(max_keys / 2)) {
            self.forget(oldest);
        }
    }

    fn forget(&mut self, key: u64) {
        let controller = self
            .by_key
            .remove(key)
            .and_then(|key_state| key_state.controller);
        self.count_limit(controller.map(|it| it.limit()), None);
    }

    /// Tells an adaptive limit something.
    pub(super) fn steer(&mut self, key: Option<u64>, tell: impl FnOnce(&mut Controller)) {
        let Some(controller) = &mut self.of(key).controller else {
            return;
        };
        let before = controller.limit();
        tell(controller);
        let after = controller.limit();
        if key.is_some() && after != before {
            self.count_limit(Some(before), Some(after));
        }
    }

    fn count_limit(&mut self, before: Option<u64>, after: Option<u64>) {
        if let Some(limit) = before
            && let Some(keys @ 2..) = self.limits.remove(&limit)
        {
            self.limits.insert(limit, keys - 1);
        }
        if let Some(limit) = after {
            *self.limits.entry(limit).or_default() += 1;
        }
    }

    pub(super) fn highest_limit(&self, capacity: &Capacity) -> u64 {
        let highest = self.limits.last_key_value();
        match capacity {
            Capacity::Fixed(all) => *all,
            Capacity::Adaptive(_) => {
                highest.map_or_else(|| self.common.limit(capacity), |(limit, _)| *limit)
            }
        }
    }

    /// Starts a key anew under `capacity`.
    pub(super) fn follow(&mut self, key: Option<u64>, capacity: Capacity) {
        let limit = |state: &KeyState| state.controller.as_ref().map(|it| it.limit());
        let state = self.of(key);
        let (before, rest) = (limit(state), state.rest.take());
        state.follow(capacity);
        if key.is_some() {
            let after = limit(state);
            self.count_limit(before, after);
        }
        if let (Some(key), Some(_)) = (key, rest) {
            self.resting.remove(rest);
            self.forget(key);
        }
    }
}
