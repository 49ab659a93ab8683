//! The slots of one key, and the table of them.

use std::collections::{BTreeMap, HashMap};

use super::claim::ClaimId;
use super::retry::Retries;
use super::share::Share;
use super::{Capacity, SlotAsk};
use crate::algorithm::Nanos;
use crate::algorithm::adaptive::Controller;
use crate::algorithm::digest::map_of_digests;
use crate::algorithm::fair_queue::{FairQueue, Served, Shared};
use crate::algorithm::resting::{Rest, Resting};

/// Idle keys keep the limit that they have learned: the latest this many, or half the cap.
const MAX_RESTING: usize = 1_024;

#[derive(Debug, Default)]
pub(super) struct KeyState {
    pub used: u64,
    /// The requests that name this key, also those that are out.
    pub claims: usize,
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
    by_key: HashMap<u64, KeyState, ahash::RandomState>,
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

    #[inline]
    pub(super) fn limit(&self, capacity: &Capacity) -> u64 {
        match capacity {
            Capacity::Fixed(all) => self.share.as_ref().map_or(*all, |share| share.limit),
            Capacity::Adaptive(_) => self.controller.as_ref().map_or(1, |it| it.limit()),
        }
    }

    /// Work above a limit that has since been lowered runs alone, so that it cannot jam the queue.
    #[inline]
    pub(super) fn fits(&self, slots: u64, capacity: &Capacity) -> bool {
        let (sum, limit) = (self.used.checked_add(slots), self.limit(capacity));
        let is_part = matches!(capacity, Capacity::Fixed(all) if limit < *all);
        sum.is_some_and(|sum| sum <= limit) || (self.used == 0 && limit > 0 && !is_part)
    }

    /// The slots among which the queue divides. While the fleet has some to spare, all count.
    pub(super) fn divided(&self, capacity: &Capacity) -> u64 {
        match (capacity, &self.share) {
            (Capacity::Fixed(all), Some(share)) if !share.is_short => *all,
            (Capacity::Fixed(all), Some(share)) => share.limit.max(1).min(*all),
            _ => self.limit(capacity),
        }
    }

    #[inline]
    pub(super) fn has_waiters(&self) -> bool {
        self.fair_queue()
            .is_some_and(|fair_queue| !fair_queue.is_empty())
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
}

impl Keys {
    pub(super) fn new(capacity: Capacity) -> Self {
        Self {
            common: KeyState::new(capacity),
            by_key: map_of_digests(),
            resting: Resting::default(),
            limits: BTreeMap::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.by_key.len()
    }

    pub(super) fn find(&self, key: Option<u64>) -> Option<&KeyState> {
        key.map_or(Some(&self.common), |key| self.by_key.get(&key))
    }

    pub(super) fn find_mut(&mut self, key: Option<u64>) -> Option<&mut KeyState> {
        key.map_or(Some(&mut self.common), |key| self.by_key.get_mut(&key))
    }

    /// The key of a claim, which lasts as long as that does.
    #[inline]
    pub(super) fn of(&mut self, key: Option<u64>) -> &mut KeyState {
        match key {
            None => &mut self.common,
            Some(key) => self
                .by_key
                .get_mut(&key)
                .expect("a claim keeps its key_state"),
        }
    }

    /// Has the queue count the time of a request that did not wait in it.
    #[inline]
    pub(super) fn count_time(&mut self, ask: &SlotAsk, now: Nanos) -> Option<Served> {
        let fair_queue = match ask.whose.key() {
            // A key's state comes and goes with its requests, and making a queue would allocate.
            Some(key) => self.of(Some(key)).fair_queue.as_mut()?,
            None => {
                let fair_queue = self.common.open_queue(Shared::Time);
                fair_queue.expect_all_requests();
                fair_queue
            }
        };
        Some(fair_queue.start(ask.flow, ask.cost, now))
    }

    /// Makes sure that `key` has a key, unless `max_keys` have requests.
    pub(super) fn open(&mut self, key: u64, capacity: Capacity, max_keys: usize) -> bool {
        if let Some(key_state) = self.by_key.get_mut(&key) {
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

    /// Drops the key of `key`, or lets it rest, if it has no requests.
    pub(super) fn close_if_idle(&mut self, key: u64, max_keys: usize) {
        let Some(key_state) = self
            .by_key
            .get_mut(&key)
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
            .remove(&key)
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

    pub(super) fn shared_keys(&self) -> Vec<Option<u64>> {
        let shared = self
            .by_key
            .iter()
            .filter(|(_, key_state)| key_state.share.is_some());
        shared.map(|(key, _)| Some(*key)).chain([None]).collect()
    }

    /// Starts every key anew under `capacity`, and gives the keys of those with waiters.
    pub(super) fn follow(&mut self, capacity: Capacity) -> Vec<Option<u64>> {
        self.resting = Resting::default();
        self.by_key.retain(|_, key_state| key_state.claims > 0);
        self.by_key
            .values_mut()
            .for_each(|key_state| key_state.follow(capacity));
        self.common.follow(capacity);
        let start = self
            .common
            .controller
            .as_ref()
            .filter(|_| !self.by_key.is_empty());
        self.limits = BTreeMap::from_iter(start.map(|it| (it.limit(), self.by_key.len())));
        let waiting = self
            .by_key
            .iter()
            .filter(|(_, key_state)| key_state.has_waiters());
        waiting.map(|(key, _)| Some(*key)).chain([None]).collect()
    }
}
