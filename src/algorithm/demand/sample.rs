//! What a sample of a limit's keys has asked of their buckets.
//!
//! For each of a hundred round rates, a key has a bucket that refuses nothing. The most that this ever
//! lacked is the smallest burst with which that rate would have left the key alone.
//!
//! A key is in the sample if its digest is below a cutoff, which halves whenever the sample is full.
//! So each key is as likely to be in it as any other, and is followed from its first request.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::{Percentiles, QuotaAdvice};
use crate::algorithm::digest::map_of_digests;
use crate::algorithm::{Dates, Lock, Nanos, Quota};

const STEPS: [f64; 10] = [1.0, 1.2, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 6.0, 8.0];
const RATES: usize = 100;
const MAX_KEYS: usize = 2_048;
/// Of all samples together. Beyond that, each keeps only a few.
const MAX_KEYS_IN_PROCESS: usize = 32_768;
const FEWEST_KEYS: usize = 4;
/// Then it starts anew, so that one odd hour does not count for ever.
const LIFE: Nanos = 24 * 3_600 * 1_000_000_000;

static KEYS_IN_PROCESS: AtomicUsize = AtomicUsize::new(0);

pub(crate) struct Sample {
    cutoff: AtomicU64,
    /// Tokens a second, rising.
    rates: [f32; RATES],
    lowest_rate: f64,
    dates: Dates,
    state: Lock<State>,
}

struct State {
    keys: HashMap<u64, Box<KeyUse>, ahash::RandomState>,
    quota: Quota,
    /// The times of the first request and of the latest.
    span: Option<(Nanos, Nanos)>,
}

struct KeyUse {
    lacks: [f32; RATES],
    most_lacked: [f32; RATES],
    latest: Nanos,
    first_cost: u64,
    total: u64,
    /// The same under the limit's own quota, since that was last changed.
    lacks_now: f64,
    is_hit: bool,
    in_periods: PeriodUse,
}

/// What a key has asked for under a calendar quota.
#[derive(Default)]
struct PeriodUse {
    number: u64,
    in_latest: u64,
    most: u64,
}

impl Sample {
    /// Its rates reach over ten powers of ten.
    pub(crate) fn new(quota: Quota, lowest_rate: f64, dates: Dates) -> Self {
        Self {
            cutoff: AtomicU64::new(u64::MAX),
            rates: std::array::from_fn(|at| rate_at(lowest_rate, at) as f32),
            lowest_rate,
            dates,
            state: Lock::new(State {
                keys: map_of_digests(),
                quota,
                span: None,
            }),
        }
    }

    pub(crate) fn add(&self, key: Option<u64>, cost: u64, now: impl FnOnce() -> Nanos) {
        let key = key.unwrap_or(0);
        if key > self.cutoff.load(Relaxed) || cost == 0 {
            return;
        }
        let (state, now) = (&mut *self.state.lock(), now());
        if state
            .span
            .is_some_and(|(first, _)| now.saturating_sub(first) > LIFE)
        {
            self.clear(state);
        }
        state.span = Some((state.span.map_or(now, |(first, _)| first), now));
        if !state.keys.contains_key(&key) && !self.make_room(state, key) {
            return;
        }
        let demand = state
            .keys
            .entry(key)
            .or_insert_with(|| KeyUse::new(cost, now));
        demand.add(cost, now, self, state.quota);
    }

    /// False if the key is not in the sample any more.
    fn make_room(&self, state: &mut State, key: u64) -> bool {
        let is_crowded = KEYS_IN_PROCESS.load(Relaxed) >= MAX_KEYS_IN_PROCESS;
        if state.keys.len() >= if is_crowded { FEWEST_KEYS } else { MAX_KEYS } {
            let cutoff = self.cutoff.load(Relaxed) / 2;
            self.cutoff.store(cutoff, Relaxed);
            state.keys.retain(|key, _| *key <= cutoff);
        }
        key <= self.cutoff.load(Relaxed)
    }

    pub(crate) fn restart(&self) {
        self.clear(&mut self.state.lock());
    }

    fn clear(&self, state: &mut State) {
        (state.keys, state.span) = (map_of_digests(), None);
        self.cutoff.store(u64::MAX, Relaxed);
    }

    pub(crate) fn set_quota(&self, quota: Quota) {
        let state = &mut *self.state.lock();
        let before = std::mem::replace(&mut state.quota, quota);
        if before != quota {
            for demand in state.keys.values_mut() {
                (demand.lacks_now, demand.is_hit) = (0.0, false);
                if before.calendar() != quota.calendar() {
                    demand.in_periods = PeriodUse::default();
                }
            }
        }
    }

    /// `None` before the first request.
    pub(crate) fn advice(&self, unit: &'static str) -> Option<QuotaAdvice> {
        let state = self.state.lock();
        let (current, (first, latest)) = (state.quota, state.span?);
        let (span, share) = (latest.saturating_sub(first), self.share());
        let seconds = (span as f64 / 1e9).max(1.0);
        let summary = |demand: &KeyUse| Summary {
            most_lacked: demand.most_lacked,
            total: demand.total as f64,
            most_in_period: demand.in_periods.most as f64,
            rate: (demand.total - demand.first_cost) as f64 / seconds,
            is_hit: demand.is_hit,
        };
        let keys = Vec::from_iter(state.keys.values().map(|demand| summary(demand)));
        drop(state);
        keys.first()?;

        // Of a part of the keys, the 1% is itself uncertain, so it errs on their side.
        let one_percent = keys.len() as f64 / 100.0;
        let doubt = if share < 1.0 {
            2.0 * one_percent.sqrt()
        } else {
            0.0
        };
        let may_hit = (one_percent - doubt) as usize;
        let covering = |need: Figure<'_>| sorted(&keys, need)[keys.len() - 1 - may_hit];
        let (advised, at) = match current.calendar() {
            Some(calendar) => {
                let period = current.period().as_secs_f64();
                let tokens = whole(covering(&|key| {
                    key.most_in_period.max(key.rate * period).max(1.0)
                }));
                let quota = Quota::per_calendar(tokens, calendar.period);
                (quota.utc_offset_minutes(calendar.offset), 0)
            }
            None => self.smallest_bucket(current, &covering),
        };
        let no_slower = self
            .rates
            .iter()
            .position(|it| f64::from(*it) >= per_second(current));
        let is_hit = |key: &&Summary| {
            // This also covers the time before the quota was changed.
            let least = no_slower.map_or(0, |at| whole(key.most_lacked[at].into()));
            key.is_hit || (current.calendar().is_none() && least > current.max_burst())
        };
        let spread = |read: Figure<'_>| {
            let values = sorted(&keys, read);
            Percentiles::of(values.len() as u64, |nth| values[nth as usize])
        };
        let of_all = |count: usize| (count as f64 / share).round() as u64;
        Some(QuotaAdvice {
            unit,
            sampled_for: Duration::from_nanos(span),
            sampled_keys: keys.len() as u64,
            keys: of_all(keys.len()),
            keys_hit: of_all(keys.iter().filter(is_hit).count()),
            current,
            advised,
            per_second: spread(&|key| key.total / seconds),
            bursts: spread(&|key| match current.calendar() {
                Some(_) => key.most_in_period,
                None => whole(key.most_lacked[at].into()) as f64,
            }),
        })
    }

    /// The lowest rate that keeps up with the keys, and needs no larger a burst than it refills in
    /// as much time as the current one does. With the position of that rate.
    fn smallest_bucket(
        &self,
        current: Quota,
        covering: &dyn Fn(Figure<'_>) -> f64,
    ) -> (Quota, usize) {
        let refills_in = current.max_burst() as f64 / per_second(current);
        let refills_in = if refills_in.is_finite() {
            refills_in.max(1.0)
        } else {
            1.0
        };
        // No rate makes up for one large request.
        let least_burst = covering(&|key| key.most_lacked[RATES - 1].into());
        let rate = |at| rate_at(self.lowest_rate, at);
        let burst = |at: usize| {
            covering(&|key| match key.rate <= rate(at) || at == RATES - 1 {
                true => key.most_lacked[at].into(),
                false => f64::INFINITY,
            })
        };
        let is_enough =
            |at: &usize| whole(burst(*at)) <= whole(least_burst.max(rate(*at) * refills_in));
        let positions = Vec::from_iter(0..RATES - 1);
        let at = positions.partition_point(|at| !is_enough(at));
        (quota_of(rate(at)).burst(whole(burst(at))), at)
    }

    /// Of all keys, those in the sample.
    fn share(&self) -> f64 {
        self.cutoff.load(Relaxed) as f64 / u64::MAX as f64
    }
}

type Figure<'a> = &'a dyn Fn(&Summary) -> f64;

/// What is read of a key's demand, outside the lock.
struct Summary {
    most_lacked: [f32; RATES],
    total: f64,
    most_in_period: f64,
    /// What it keeps up after its first request, in tokens a second.
    rate: f64,
    is_hit: bool,
}

impl KeyUse {
    fn new(first_cost: u64, now: Nanos) -> Box<Self> {
        KEYS_IN_PROCESS.fetch_add(1, Relaxed);
        Box::new(Self {
            lacks: [0.0; RATES],
            most_lacked: [0.0; RATES],
            latest: now,
            first_cost,
            total: 0,
            lacks_now: 0.0,
            is_hit: false,
            in_periods: PeriodUse::default(),
        })
    }

    fn add(&mut self, cost: u64, now: Nanos, sample: &Sample, quota: Quota) {
        let seconds = now.saturating_sub(self.latest) as f64 / 1e9;
        (self.latest, self.total) = (self.latest.max(now), self.total.saturating_add(cost));
        let higher = |a: f32, b: f32| if a > b { a } else { b };
        for ((lacks, most), rate) in self
            .lacks
            .iter_mut()
            .zip(&mut self.most_lacked)
            .zip(&sample.rates)
        {
            *lacks = higher(*lacks - rate * seconds as f32, 0.0) + cost as f32;
            *most = higher(*lacks, *most);
        }
        let refilled = match quota.calendar() {
            Some(calendar) => {
                let number = calendar.number(sample.dates.at(now));
                self.in_periods.add(cost, number) as f64 * quota.tokens() as f64
            }
            None => per_second(quota) * seconds,
        };
        self.lacks_now = (self.lacks_now - refilled).max(0.0) + cost as f64;
        self.is_hit |= quota.is_closed() || self.lacks_now > quota.max_burst() as f64 + 1e-6;
    }
}

impl PeriodUse {
    /// Gives the number of periods that have begun since the last call.
    fn add(&mut self, cost: u64, number: u64) -> u64 {
        let begun = number.saturating_sub(self.number);
        if begun > 0 {
            (self.number, self.in_latest) = (number, 0);
        }
        self.in_latest = self.in_latest.saturating_add(cost);
        self.most = self.most.max(self.in_latest);
        begun
    }
}

impl Drop for KeyUse {
    fn drop(&mut self) {
        KEYS_IN_PROCESS.fetch_sub(1, Relaxed);
    }
}

fn rate_at(lowest: f64, at: usize) -> f64 {
    lowest * STEPS[at % STEPS.len()] * 10_f64.powi((at / STEPS.len()) as i32)
}

fn per_second(quota: Quota) -> f64 {
    quota.tokens() as f64 / quota.period().as_secs_f64()
}

fn sorted(keys: &[Summary], read: Figure<'_>) -> Vec<f64> {
    let mut values = Vec::from_iter(keys.iter().map(read));
    values.sort_unstable_by(f64::total_cmp);
    values
}

/// Rounds up, but not for what `f32` may have added to a small whole number.
fn whole(tokens: f64) -> u64 {
    (tokens - 1e-4 + tokens * 1e-6 * f64::from(tokens > 1e6)).ceil() as u64
}

/// In the shortest period in which the rate is a whole number.
fn quota_of(rate: f64) -> Quota {
    let is_whole = |seconds: &u64| {
        let tokens = rate * *seconds as f64;
        (tokens - tokens.round()).abs() < 1e-4 && tokens > 0.5
    };
    let seconds = [1, 60].into_iter().find(is_whole).unwrap_or(3_600);
    let tokens = (rate * seconds as f64 - 1e-4).ceil() as u64;
    Quota::new(tokens, Duration::from_secs(seconds))
}
