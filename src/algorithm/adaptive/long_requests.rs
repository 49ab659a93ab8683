//! Finds how many long requests may run, beside the usual ones that the limit counts.
//!
//! A long poll or an event stream only waits, and a heavy query works, but from outside they look the
//! same. So a long request is *set aside* once a later one has overtaken it, which shows that it is not
//! just stuck in the backend's queue. Keys that send only such requests share a [`Room`], which grows for
//! as long as usual requests do well. Where there are none, the long ones' own [`Durations`] decide.

use std::mem::{replace, take};

use super::baseline::Baseline;
use super::durations::Durations;
use super::room::Room;
use super::{Nanos, Outcome};

/// The time between two judgements.
const STEP: Nanos = 100_000_000;
/// A request is long after this many times the baseline, and no sooner than this.
const LONG: (f64, Nanos) = (4.0, 500_000_000);
/// A client that gives up within this many times that age has timed out.
const IMPATIENT: u64 = 4;
/// It is slow above this many times what is usual, and this much for the noise of a machine.
const SLOW: (f64, Nanos) = (1.75, 5_000_000);
/// The share by which that may rise in a second while long requests run.
const DRIFT: f64 = 0.02;
/// Usual requests that end at this share of their best rate are held up only by each other.
const BUSY: f64 = 0.75;
/// The steps that no burst of usual requests is thought to last.
const LASTING: u32 = 10;
/// With no usual request for a while, there is none to protect. The more there were, the likelier it is
/// that they are only stuck: this is the time for each that a step had, and its bounds.
const SILENCE: (f64, f64, f64) = (0.75e9, 1.5e9, 8e9);
/// By how much the room grows faster in each step: beside usual requests, and with none.
const SPEED_UP: f64 = 1.15;
const FREE_SPEED_UP: f64 = 1.3;
/// A wave of long requests grows by at most this factor before each lot is set aside.
const MOST_LEAD: f64 = 4.0;
const FADE: f64 = 0.9;

#[derive(Debug)]
pub(crate) struct LongRequests {
    room: Room,
    durations: Durations,
    /// About what was set aside in the last second, less twice what timed out, and how many times that is lent to the limit
    /// for those that follow.
    lately: f64,
    lead: f64,
    extra_slots: u64,
    long: Nanos,
    slow: Nanos,
    followed_at: Nanos,
    last_step: Nanos,
    /// The usual requests that have ended since then, and the slow ones of them.
    ended: u32,
    ended_slowly: u32,
    /// When the last one ended, and the latest time at which any had begun.
    last_end: Option<Nanos>,
    latest_start: Nanos,
    /// The same as of two earlier steps. One that was merely ahead of it in a queue has ended since.
    overtaken_until: Nanos,
    next_overtaken: (Nanos, Nanos),
    /// The most that have ended in a step. It fades.
    best_rate: f64,
    /// The steps in a row in which usual requests were harmed, and in which they did badly at all.
    harmed_steps: u32,
    bad_steps: u32,
    unclear_steps: f64,
}

/// Where a request ran.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Ran {
    Counted,
    SetAside,
    /// In the room from its start, for its key or for its size.
    Expensive,
    Large,
}

/// How the slots stand.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Occupancy {
    /// What counted requests have: all, and those that are long and not overtaken.
    pub counted: u64,
    pub stuck: u64,
    /// More usual requests wait than there are slots, and not because long ones have those.
    pub is_backed_up: bool,
    pub has_expensive_waiters: bool,
}

impl LongRequests {
    pub(super) fn new() -> Self {
        Self {
            room: Room::new(),
            durations: Durations::default(),
            lately: 0.0,
            lead: MOST_LEAD,
            extra_slots: 0,
            long: LONG.1,
            slow: LONG.1,
            followed_at: 0,
            last_step: 0,
            ended: 0,
            ended_slowly: 0,
            last_end: None,
            latest_start: 0,
            overtaken_until: 0,
            next_overtaken: (0, 0),
            best_rate: 0.0,
            harmed_steps: 0,
            bad_steps: 0,
            unclear_steps: 0.0,
        }
    }

    pub(super) fn follow(&mut self, baseline: Baseline, now: Nanos) {
        let (typical, spread) = (baseline.typical(), baseline.latency().spread);
        // Where latencies vary, the slowest of the usual requests are not long yet.
        let tail = ((LONG.0 * typical * (3.0 * spread).exp()) as Nanos).clamp(LONG.1, 2 * LONG.1);
        self.long = tail.max((LONG.0 * typical) as Nanos);
        let slow = (SLOW.0 * typical * (spread / 2.0).exp()) as Nanos + SLOW.1;
        // The harm that long requests do must not come to pass for usual.
        let seconds = now.saturating_sub(replace(&mut self.followed_at, now)) as f64 / 1e9;
        self.slow = match self.room.used > 0 && !baseline.is_rough() {
            true => slow.min((self.slow as f64 * (1.0 + DRIFT * seconds)) as Nanos),
            false => slow,
        };
    }

    /// The age from which a request is long.
    #[inline]
    pub(crate) fn age(&self) -> Nanos {
        self.long
    }

    /// A request has ended. Says whether it tells the limit of the usual latency.
    #[inline]
    pub(crate) fn saw(&mut self, took: Nanos, now: Nanos, outcome: Outcome, ran: Ran) -> bool {
        let is_long = took >= self.long;
        let counted = match ran {
            Ran::Counted => true,
            Ran::Expensive => !is_long && outcome == Outcome::Success,
            Ran::SetAside | Ran::Large => false,
        };
        // A client that gives up so soon was not waiting for news.
        let timed_out = matches!(ran, Ran::Counted | Ran::SetAside)
            && outcome == Outcome::Failure
            && (self.long..IMPATIENT * self.long).contains(&took);
        if timed_out {
            self.lately -= 2.0;
        }
        if counted {
            self.saw_counted(took, now, outcome);
        }
        if is_long || !counted {
            self.durations.add(took, now, outcome);
        }
        match is_long {
            true => (timed_out && self.last_end.is_some()) || (counted && self.do_lasting_harm()),
            false => counted,
        }
    }

    #[inline]
    fn saw_counted(&mut self, took: Nanos, now: Nanos, outcome: Outcome) {
        let is_slow = took > self.slow.min(self.long);
        self.ended += u32::from(is_slow || outcome == Outcome::Success);
        self.ended_slowly += u32::from(is_slow);
        // Any other may have been stuck too.
        if outcome == Outcome::Success && took < self.long {
            self.last_end = Some(now);
            self.latest_start = self.latest_start.max(now.saturating_sub(took));
        } else if outcome == Outcome::Failure && self.last_end.is_some() {
            // Its client has given up, so there still is someone to protect.
            self.last_end = Some(now);
        }
    }

    pub(crate) fn has_overtaken(&self, since: Nanos) -> bool {
        self.overtaken_until > since
    }

    /// Then none is set aside, and those that are counted tell the limit of the latency.
    #[inline]
    fn do_lasting_harm(&self) -> bool {
        self.harmed_steps >= LASTING
    }

    fn are_slow(&self) -> bool {
        2 * self.ended_slowly > self.ended
    }

    fn is_silent(&self, now: Nanos) -> bool {
        let silence = (self.best_rate * SILENCE.0).clamp(SILENCE.1, SILENCE.2) as Nanos;
        self.last_end
            .is_none_or(|end| now.saturating_sub(end) >= silence)
    }

    /// For a request that began at `since` and is long by now. False if it has to stay counted.
    pub(crate) fn set_aside(&mut self, slots: u64, since: Nanos, now: Nanos) -> bool {
        let may = match self.is_silent(now) {
            true => self.room.used < self.durations.most(),
            false => {
                self.has_overtaken(since) && !self.do_lasting_harm() && self.lately > -MOST_LEAD
            }
        };
        if may {
            self.room.take_in(slots);
            self.lately += slots as f64;
        }
        may
    }

    #[inline]
    pub(crate) fn is_due(&self, now: Nanos) -> bool {
        now.saturating_sub(self.last_step) >= STEP
    }

    pub(super) fn step(&mut self, demand: Occupancy, limit: u64, now: Nanos) {
        let steps = now.saturating_sub(replace(&mut self.last_step, now)) as f64 / STEP as f64;
        let (is_silent, are_slow) = (self.is_silent(now), self.are_slow());
        let (ended, _) = (take(&mut self.ended), take(&mut self.ended_slowly));
        let rate = f64::from(ended) / steps;
        self.best_rate = rate.max(self.best_rate * 0.999_f64.powf(steps));
        let do_badly = !is_silent && (are_slow || demand.is_backed_up);
        let is_harmed = do_badly && rate < BUSY * self.best_rate;
        let is_unclear = ended == 0 && demand.counted > 0 && !is_silent;

        if !is_unclear || is_harmed {
            self.harmed_steps = self.harmed_steps.saturating_add(1) * u32::from(is_harmed);
        }
        self.bad_steps = self.bad_steps.saturating_add(1) * u32::from(do_badly);
        // Once is not enough: a burst of usual requests begins and ends that way.
        if is_harmed && self.harmed_steps > 1 {
            self.room.cut(self.harmed_steps, now);
        } else if self.bad_steps >= LASTING && self.room.used > limit {
            // They may never have had the chance to do better.
            self.room.cut(0, now);
        } else if !demand.has_expensive_waiters {
            self.room.rest(steps);
        } else if self.room.is_full() && !is_harmed && !is_unclear {
            let speed_up = match (is_silent, do_badly) {
                (true, _) => FREE_SPEED_UP,
                (_, true) => 1.0,
                _ => SPEED_UP,
            };
            self.room
                .grow(speed_up, (self.unclear_steps + steps).min(4.0));
        }
        self.unclear_steps = if is_unclear {
            self.unclear_steps + steps
        } else {
            0.0
        };
        match is_silent {
            true => self.room.cap(self.durations.most()),
            false => self.durations = Durations::default(),
        }

        self.lead = if are_slow {
            1.0
        } else {
            MOST_LEAD.min(self.lead + 0.25 * steps)
        };
        self.lately *= FADE.powf(steps - 1.0);
        let free = self.durations.most().saturating_sub(self.room.used);
        // A few slots stay open beyond those that are stuck, or nothing could overtake them.
        let to_overtake =
            (demand.stuck + u64::from(!is_silent) * (1 + demand.stuck / 8)).saturating_sub(limit);
        let most = if is_unclear { self.extra_slots } else { free };
        self.extra_slots = to_overtake
            .max(most.min((self.lead * self.lately) as u64))
            .min(free);
        if now.saturating_sub(self.next_overtaken.1) >= self.slow.min(self.long / 4) {
            self.overtaken_until = replace(&mut self.next_overtaken, (self.latest_start, now)).0;
        }
        self.lately *= FADE;
    }

    /// Whether expensive keys have to wait.
    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.room.is_full()
    }

    pub(crate) fn start_expensive(&mut self, slots: u64) {
        self.room.used += slots;
    }

    pub(crate) fn end(&mut self, slots: u64) {
        self.room.used = self.room.used.saturating_sub(slots);
    }

    /// What it lends the limit, for long requests that are not yet set aside.
    #[inline]
    pub(crate) fn extra_slots(&self) -> u64 {
        self.extra_slots
    }
}
