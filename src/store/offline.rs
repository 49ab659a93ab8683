//! Keeps calendar quotas going while Redis is away.
//!
//! The instance decides from its last reading of a key plus what it has admitted since, and adds
//! that use to Redis afterwards. Each such addition has a number, and Redis ignores one that it has
//! seen, so it is sent again until a reply comes.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::debt::{self, Parts, Reading, Taken, Verdict};
use super::script::{Call, Outcome};
use crate::algorithm::{Ask, digest, system_time};
use crate::limits::store::BucketId;

/// The keys whose readings are surely remembered, and those whose use is held.
const MAX_KEYS: usize = 100_000;
/// The keys that one sweep offers, and the pause before it offers one again.
const KEYS_AT_ONCE: usize = 1_000;
const RETRY: Duration = Duration::from_secs(1);

pub(super) struct Offline {
    /// By the digest of the name: the newer, and those from before that was last full. Each has the
    /// use beyond the quota.
    readings: [HashMap<u64, (Reading, u64)>; 2],
    held: HashMap<String, Held>,
    /// The latest of any key, which tells the time on Redis's clock.
    clock: Option<Reading>,
    instance: u64,
    last_number: u64,
}

struct Held {
    id: BucketId,
    /// At most one for each of the last two periods.
    unsent: Vec<Use>,
    sent: Option<LateUse>,
    offered: Option<Instant>,
}

#[derive(Clone, Debug)]
pub(super) struct LateUse {
    pub instance: u64,
    pub number: u64,
    pub uses: Vec<Use>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Use {
    /// Below zero for a refund.
    pub tokens: i64,
    /// A time in its period, in microseconds on Redis's clock.
    pub stamp: u64,
}

impl Use {
    pub(super) fn of(tokens: u64, stamp: u64) -> Self {
        let tokens = tokens.try_into().unwrap_or(i64::MAX);
        Self { tokens, stamp }
    }

    pub(super) fn undoing(taken: Taken) -> Self {
        let Self { tokens, stamp } = Self::of(taken.tokens, taken.reading.stamp);
        let tokens = -tokens;
        Self { tokens, stamp }
    }
}

impl Offline {
    pub(super) fn new() -> Self {
        Self {
            readings: Default::default(),
            held: HashMap::new(),
            clock: None,
            instance: super::random(),
            last_number: 0,
        }
    }

    pub(super) fn stamp(&self, now: Instant) -> u64 {
        self.clock.map_or_else(system_time, |it| it.date_at(now)) / 1_000
    }

    /// `None` if there is no room to hold the key's use.
    pub(super) fn decide(&mut self, id: &BucketId, ask: Ask, now: Instant) -> Option<Verdict> {
        let (quota, stamp) = (id.quota, self.stamp(now));
        let (lacks, date) = (self.lacks(id, stamp, now), stamp * 1_000);
        if !ask.is_owed && lacks > debt::tolerated(quota, ask) {
            return Some(Verdict::refused(quota, lacks, ask.cost, date));
        }
        if ask.peek || !self.add(id, Use::of(ask.cost, stamp)) {
            return None;
        }
        let reading = Reading {
            debt: lacks + Parts::from(ask.cost),
            stamp,
            received: now,
        };
        let taken = Taken {
            tokens: ask.cost,
            reading,
            frees_turn: false,
        };
        let level = debt::level(quota, reading.debt, date);
        let wait = 0;
        Some(Verdict::Granted { taken, wait, level })
    }

    /// False if there is no room to hold it.
    pub(super) fn add(&mut self, id: &BucketId, used: Use) -> bool {
        if self.held.len() >= MAX_KEYS && !self.held.contains_key(&id.name) {
            return false;
        }
        let held = self.held.entry(id.name.clone()).or_insert_with(|| Held {
            id: id.clone(),
            unsent: Vec::new(),
            sent: None,
            offered: None,
        });
        let period = |it: &Use| period_of(&held.id, it.stamp);
        match held
            .unsent
            .iter_mut()
            .find(|it| period(it) == period(&used))
        {
            Some(known) => known.tokens = known.tokens.saturating_add(used.tokens),
            None => held.unsent.push(used),
        }
        held.unsent.retain(|it| period(it) + 1 >= period(&used));
        true
    }

    /// Takes over what a call that has failed was to tell Redis.
    pub(super) fn take_over(&mut self, call: &Call, now: Instant) {
        let owed = Use::of(call.news.owed, self.stamp(now));
        let refunds = call.refunds.iter().copied().map(Use::undoing);
        for used in refunds.chain([owed]).filter(|it| it.tokens != 0) {
            self.add(&call.id, used);
        }
    }

    /// What the key's next call is to add.
    pub(super) fn late_use(&mut self, name: &str) -> Option<LateUse> {
        let held = self.held.get_mut(name)?;
        let late = held.sent.get_or_insert_with(|| {
            self.last_number += 1;
            LateUse {
                instance: self.instance,
                number: self.last_number,
                uses: std::mem::take(&mut held.unsent),
            }
        });
        Some(late.clone())
    }

    pub(super) fn learn(&mut self, call: &Call, outcome: &Outcome) {
        let (Some(used), name) = (outcome.calendar, &call.id.name) else {
            return;
        };
        if self.readings[0].len() >= MAX_KEYS {
            self.readings = [HashMap::new(), std::mem::take(&mut self.readings[0])];
        }
        self.readings[0].insert(digest(name), (outcome.leased.reading, used.beyond));
        self.clock = Some(outcome.leased.reading);
        if let Some((late, held)) = call.late_use.as_ref().zip(self.held.get_mut(name)) {
            held.sent.take_if(|sent| sent.number == late.number);
            held.offered = None;
            if held.sent.is_none() && held.unsent.is_empty() {
                self.held.remove(name);
            }
        }
    }

    /// Some of the keys that need a call.
    pub(super) fn due(&mut self, now: Instant) -> Vec<BucketId> {
        self.held.shrink_to(4 * self.held.len());
        let is_due = |held: &&mut Held| held.offered.is_none_or(|at| now >= at + RETRY);
        let due = self.held.values_mut().filter(is_due).take(KEYS_AT_ONCE);
        let offer = |held: &mut Held| {
            held.offered = Some(now);
            held.id.clone()
        };
        due.map(offer).collect()
    }

    pub(super) fn forget(&mut self, name: &str) {
        self.held.remove(name);
        for readings in &mut self.readings {
            readings.remove(&digest(name));
        }
    }

    fn lacks(&self, id: &BucketId, stamp: u64, now: Instant) -> Parts {
        let is_current = |then| period_of(id, then) >= period_of(id, stamp);
        let read = self
            .readings
            .iter()
            .find_map(|it| it.get(&digest(&id.name)));
        let known = read.map_or(0, |(reading, beyond)| {
            let beyond = beyond * u64::from(is_current(reading.stamp));
            reading.debt_at(id.quota, now).saturating_add(beyond.into())
        });
        let held = self.held.get(&id.name).into_iter();
        let uses = held.flat_map(|it| it.sent.iter().flat_map(|it| &it.uses).chain(&it.unsent));
        let since = uses.filter(|it| is_current(it.stamp));
        known.saturating_add_signed(since.map(|it| i128::from(it.tokens)).sum())
    }
}

fn period_of(id: &BucketId, stamp: u64) -> u64 {
    let calendar = id.quota.calendar();
    calendar.map_or(0, |calendar| calendar.number(stamp.saturating_mul(1_000)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Quota;

    const HOUR: u64 = 3_600_000_000;

    fn id(key: usize) -> BucketId {
        BucketId::new(key.to_string(), Quota::per_calendar_hour(3))
    }

    #[test]
    fn held_use_is_bounded_in_keys_and_in_periods() {
        let mut offline = Offline::new();
        let held = (0..2 * MAX_KEYS).filter(|key| offline.add(&id(*key), Use::of(1, 0)));
        assert_eq!(held.count(), MAX_KEYS);

        (0..100).for_each(|hour| assert!(offline.add(&id(0), Use::of(hour, hour * HOUR))));
        let late = offline.late_use("0").unwrap();
        assert_eq!(
            Vec::from_iter(late.uses.iter().map(|it| it.tokens)),
            [98, 99]
        );
    }

    #[test]
    fn use_is_sent_again_unchanged_until_redis_has_answered() {
        let mut offline = Offline::new();
        offline.add(&id(0), Use::of(2, 0));
        let first = offline.late_use("0").unwrap();
        offline.add(&id(0), Use::of(5, 0));
        let again = offline.late_use("0").unwrap();
        assert_eq!((again.number, again.uses[0].tokens), (first.number, 2));
    }
}
