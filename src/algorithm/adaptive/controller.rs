//! Sets the limit from latency.
//!
//! Once a backend is saturated, its latency grows in step with the work in flight. The controller
//! holds it somewhat above the unloaded *baseline*, where the backend is busy and its own queue is
//! short. A backend can also get slower for reasons that no limit cures. A *probe* tells the two
//! apart: it lowers the limit for a window, and sees whether latency follows.
//!
//! Latency here is the geometric mean of a window of at least 30 answers.
//!
//! | When | The limit |
//! |---|---|
//! | It is reached, and latency shows no queue | Doubles each round trip. |
//! | Latency is above 1.35 times the unloaded one | Shrinks. Up to about 2.2 times is allowed where latencies vary, and 1.2 while requests time out. |
//! | It is not reached | Keeps room for the requests in flight to double. It is cut only if they are slow and over 5% fail slowly. |
//! | The backend slows under the same demand | Grows by half, once. |
//! | A cut has not helped, or it has been loaded for 4 to 36 windows | Drops to about half for a window, to measure the unloaded latency again. |
//! | A lower limit gets more done, as when the backend thrashes | Stays lower. |
//! | A request gets a 4xx or 5xx, fails, is refused further in or is dropped | Counts it only if it was slow. A run of 30 or more at the limit cuts it, unless they are quicker than usual. |

use super::baseline::{Baseline, UNLOADED};
use super::crest::Crest;
use super::long_requests::{LongRequests, Occupancy};
use super::probe::{Finding, Probe, Schedule};
use super::wall::{Credence, Wall};
use super::window::{Reading, Window};
use super::{Adaptive, Nanos};

/// The calm windows after a queue before the limit is given room again, and grace.
const CALM_FOR_ROOM: u32 = 4;
const CALM_FOR_GRACE: u32 = 16;
/// What the limit gains, once, when the backend has slowed under the same demand.
const GRACE: f64 = 1.5;
/// This many failures in a row, and at least one for each slot, cut the limit.
const FAILURES_TO_CUT: u64 = 30;
/// The limit from which to climb again when nothing is known.
const RESTART: f64 = 2.0;

/// How a request ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Success,
    /// An error, a refusal further in, or a client that left.
    Failure,
    /// The same, in the response's body.
    Unfinished,
    /// The backend said that it has too much to do.
    Overload,
    /// It said that it is unavailable, which may mean the same.
    Unavailable,
}

#[derive(Debug)]
pub(crate) struct Controller {
    bounds: Adaptive,
    /// What latency allows, with its fraction.
    target: f64,
    /// The limit in force.
    limit: u64,
    phase: Phase,
    baseline: Option<Baseline>,
    schedule: Schedule,
    /// The calm windows since there was last a queue, and their admissions a nanosecond.
    calm: u32,
    calm_rate: f64,
    failed_in_a_row: u64,
    window: Window,
    turnover: Nanos,
    wall: Option<Wall>,
    credence: Credence,
    crest: Crest,
    pub long_requests: Option<Box<LongRequests>>,
}

#[derive(Clone, Copy, Debug)]
enum Phase {
    /// The limit is not reached.
    Calm,
    /// The limit doubles each round trip, until latency shows a queue.
    Climb,
    /// The limit follows latency.
    Steer(Course),
    Probe(Probe),
}

#[derive(Clone, Copy, Debug, Default)]
struct Course {
    /// The latest windows in a row that showed no queue, and that showed a long one.
    unloaded: u32,
    overloaded: u32,
    rising: bool,
    /// The share of each correction to leave out. It grows while the limit swings.
    damping: f64,
}

impl Controller {
    pub(crate) fn new(bounds: Adaptive) -> Self {
        let target = bounds.clamp(bounds.start as f64);
        Self {
            bounds,
            target,
            limit: target as u64,
            phase: Phase::Climb,
            baseline: None,
            schedule: Schedule::at_once(target),
            calm: CALM_FOR_GRACE,
            calm_rate: 0.0,
            failed_in_a_row: 0,
            window: Window::default(),
            turnover: 0,
            wall: None,
            credence: Credence::default(),
            crest: Crest::default(),
            long_requests: bounds.knows_nothing.then(|| Box::new(LongRequests::new())),
        }
    }

    #[inline]
    pub(crate) fn limit(&self) -> u64 {
        self.limit + self.extra_slots()
    }

    #[inline]
    fn extra_slots(&self) -> u64 {
        self.long_requests.as_ref().map_or(0, |it| it.extra_slots())
    }

    pub(crate) fn judge_long_requests(&mut self, demand: Occupancy, now: Nanos) {
        if let Some(long_requests) = &mut self.long_requests {
            long_requests.step(demand, self.limit, now);
        }
    }

    /// Call it after each admission.
    pub(crate) fn saw_in_flight(&mut self, in_flight: u64) {
        self.credence.saw_in_flight(in_flight);
        let lent = in_flight.saturating_sub(self.limit).min(self.extra_slots());
        self.window.saw_in_flight(in_flight - lent);
    }

    /// A request found no free slot, and was queued or refused.
    pub(crate) fn saw_no_room(&mut self, now: Nanos) {
        if matches!(self.phase, Phase::Calm) && self.calm >= CALM_FOR_ROOM && self.wall.is_none() {
            // The calm samples would hide what has just changed.
            self.phase = Phase::Climb;
            self.window = Window::open(now, 0, self.turnover.saturating_mul(2));
        }
        self.window.saw_no_room();
    }

    /// Whether a request that runs alone would only say again what is known.
    #[inline]
    pub(crate) fn knows_enough(&self) -> bool {
        self.long_requests.is_some() && matches!(self.phase, Phase::Calm)
    }

    /// A request has to wait for the runtime's worker, and doubling the limit would only lengthen that wait.
    pub(crate) fn saw_busy_worker(&mut self) {
        if matches!(self.phase, Phase::Climb) {
            self.phase = Phase::Steer(Course::default());
        }
    }

    /// Call it before the request's slot is given to another.
    pub(crate) fn sample(&mut self, took: Nanos, now: Nanos, outcome: Outcome) {
        match outcome {
            Outcome::Overload => return self.back_off(),
            Outcome::Unavailable if self.credence.believes_refusal(now) => return self.back_off(),
            Outcome::Unavailable => {
                self.wall = None;
                self.set_limit();
                return self.sample(took, now, Outcome::Failure);
            }
            Outcome::Unfinished => return self.sample(took, now, Outcome::Failure),
            // A quick failure says nothing of the backend's speed; a slow one may be a timeout.
            Outcome::Failure if self.baseline.is_some_and(|b| b.finds_slow(took)) => {}
            Outcome::Failure => return self.saw_unclear_failure(took, now),
            Outcome::Success => self.saw_success(now),
        }
        self.window.add(took, now, outcome == Outcome::Failure);
        let full = self.window.peak() >= self.limit && !matches!(self.phase, Phase::Calm);
        let reached = full || self.window.lacked_room();
        let climbing = reached && matches!(self.phase, Phase::Climb);
        let usual_spread = self.baseline.map_or(0.0, |b| b.latency().spread);
        let reading = match climbing {
            true => self.window.glance(now, self.limit),
            false => self.window.read(now, usual_spread),
        };
        let Some(reading) = reading else { return };
        let mut baseline = self.baseline.unwrap_or(Baseline::new(&reading, climbing));
        match self.phase {
            Phase::Probe(probe) => self.end_probe(probe, &reading, &mut baseline),
            _ if climbing => self.climb(&reading, &mut baseline),
            Phase::Steer(course) if reached => self.steer(course, &reading, &mut baseline),
            _ if reached => self.steer(Course::default(), &reading, &mut baseline),
            _ if baseline.is_swamped_in(&reading) => {
                // Clients give up so soon that the work in flight never comes to the limit.
                self.target = reading.load.clamp(self.target / 8.0, self.target);
                (self.phase, self.calm) = (Phase::Steer(Course::default()), 0);
            }
            _ => self.rest(&reading, &mut baseline),
        }
        self.baseline = Some(baseline);
        if let Some(long_requests) = &mut self.long_requests {
            long_requests.follow(baseline, now);
        }
        self.wall = self.wall.and_then(|wall| wall.eased(self.target));
        self.open_window(&reading, climbing, now);
    }

    fn open_window(&mut self, last: &Reading, glanced: bool, now: Nanos) {
        let before = self.limit;
        self.set_limit();
        let shrunk = (self.limit as f64 / before as f64).clamp(0.5, 1.0);
        // A glance misses the slow requests, which the last full window may have seen.
        let least = if glanced { self.turnover } else { 0 };
        self.turnover = least.max((last.turnover() * shrunk) as Nanos);
        let settle = self.turnover * u64::from(self.limit != before);
        let span = match self.phase {
            Phase::Probe(_) => self.turnover,
            _ => self.turnover.saturating_mul(2),
        };
        self.window = Window::open(now, settle, span);
    }

    fn set_limit(&mut self) {
        self.target = self.bounds.clamp(self.target);
        let wanted = match self.phase {
            Phase::Probe(probe) => probe.limit,
            _ => self.target,
        };
        let caps = [self.wall.map(|wall| wall.cap), self.crest.cap()];
        let limit = caps.into_iter().flatten().fold(wanted, f64::min);
        self.limit = self.bounds.clamp(limit.round()) as u64;
    }

    fn back_off(&mut self) {
        self.wall = Some(Wall::hit(self.limit));
        self.failed_in_a_row += 1;
        if matches!(self.phase, Phase::Climb) {
            self.phase = Phase::Steer(Course::default());
        }
        self.set_limit();
    }

    /// A backend that is swamped from the start times everything out, and gives no baseline to
    /// call that slow by.
    fn saw_unclear_failure(&mut self, took: Nanos, now: Nanos) {
        if !self.window.lacked_room() || self.baseline.is_some_and(|b| b.finds_quick(took)) {
            return;
        }
        self.failed_in_a_row += 1;
        if self.failed_in_a_row < self.limit.max(FAILURES_TO_CUT) || self.target <= RESTART {
            return;
        }
        self.baseline = self.baseline.filter(|baseline| !baseline.is_rough());
        self.schedule = Schedule::at_once(self.target);
        let halved = RESTART.max(self.target / 2.0);
        match self.baseline {
            Some(_) => self.restart(halved, Phase::Steer(Course::default()), now),
            None => self.restart(RESTART, Phase::Climb, now),
        }
    }

    fn saw_success(&mut self, now: Nanos) {
        self.credence.saw_success();
        let outage = self.failed_in_a_row >= FAILURES_TO_CUT && self.limit <= self.bounds.floor;
        // A backend that refused all at the lowest limit was down, which says nothing of its size.
        if outage && self.wall.take().is_some() {
            self.restart(RESTART, Phase::Climb, now);
        }
        self.failed_in_a_row = 0;
    }

    fn restart(&mut self, target: f64, phase: Phase, now: Nanos) {
        (self.target, self.phase, self.failed_in_a_row) = (target, phase, 0);
        self.set_limit();
        self.window = Window::open(now, self.turnover, self.turnover);
    }

    /// A limit that was not reached is not the cause of anything, so it is not cut.
    fn rest(&mut self, reading: &Reading, baseline: &mut Baseline) {
        self.phase = Phase::Calm;
        baseline.saw_calm(reading);
        let ratio = reading.latency.over(baseline.latency());
        // A slight overload looks like a backend that slowly gets slower, and must earn nothing.
        if ratio < baseline.tolerance() {
            self.calm = self.calm.saturating_add(1);
            self.calm_rate += (reading.admitted - self.calm_rate) / 4.0;
            if self.calm >= CALM_FOR_ROOM {
                self.target = self.target.max(baseline.room(reading));
                // By the time that the limit is next reached, the baseline may be old.
                self.schedule.hasten();
            }
        }
        self.crest.relax(self.target);
    }

    fn climb(&mut self, glance: &Reading, baseline: &mut Baseline) {
        let limit = self.limit as f64;
        self.crest = Crest::default();
        if !baseline.is_below_glance(limit, glance.latency) && !baseline.is_swamped_in(glance) {
            if baseline.is_proved_by(glance) {
                self.schedule = Schedule::at_leisure(1.5 * limit);
            }
            baseline.glanced(glance);
            self.target = 2.0 * limit;
            if self.limit >= self.bounds.ceiling {
                self.phase = Phase::Steer(Course::default());
            }
            return;
        }
        let same_demand = glance.turned_away < 1.25 * self.calm_rate;
        let grace = std::mem::take(&mut self.calm) >= CALM_FOR_GRACE && same_demand;
        self.phase = Phase::Steer(Course {
            overloaded: grace.into(),
            ..Course::default()
        });
        let allowed = baseline.allows(limit, glance.latency);
        self.target = match grace {
            true => GRACE * limit,
            false => allowed.clamp(limit / 2.0, limit),
        };
    }

    fn steer(&mut self, mut course: Course, reading: &Reading, baseline: &mut Baseline) {
        if baseline.is_shaken_by(reading) {
            self.schedule = Schedule::at_once(self.target);
        }
        baseline.saw(reading);
        let (latency, limit) = (reading.latency, self.limit as f64);
        let loaded = latency.over(baseline.latency()) > UNLOADED;
        let overloaded = baseline.is_far_below(limit, latency);
        let correction = baseline.allows_after(limit, reading) - self.target;
        course.follow(correction > 0.0, loaded, overloaded);
        // The noisier a reading is, the less of the way it moves the limit.
        let trust = 1.0 / (1.0 + 3.0 * latency.error(baseline.latency()));
        self.target += correction * trust * (1.0 - course.damping);

        let capped = self.wall.is_some() || self.crest.cap().is_some();
        if course.overloaded >= 2 {
            self.crest = Crest::default();
        } else if reading.load > 0.85 * limit && self.wall.is_none() {
            self.crest.observe(reading, limit, self.target);
        } else {
            self.crest.relax(self.target);
        }
        self.phase = if course.unloaded >= 3 && !capped {
            Phase::Climb
        } else {
            Phase::Steer(course)
        };

        if loaded {
            self.calm = 0;
            // If a cut has not helped, the load may not be the cause.
            if self.schedule.count(self.target) || course.overloaded >= 2 {
                let aim = baseline.probe_limit(self.target);
                self.phase = Phase::Probe(Probe::new(limit, latency, aim));
            }
        }
    }

    fn end_probe(&mut self, probe: Probe, reading: &Reading, baseline: &mut Baseline) {
        let limits = (self.limit as f64, self.bounds.floor as f64);
        self.phase = Phase::Steer(Course::default());
        match probe.conclude(reading, limits, baseline) {
            Finding::GoLower(probe) => self.phase = Phase::Probe(probe),
            Finding::Measured { target, expected } => {
                self.target = target;
                self.schedule.probed(target, expected);
            }
            Finding::JustSlower { target } => {
                self.target = target;
                self.schedule.probed(target, false);
                if self.wall.is_none() {
                    (self.phase, self.calm) = (Phase::Climb, CALM_FOR_ROOM);
                }
            }
        }
    }
}

impl Course {
    fn follow(&mut self, rising: bool, loaded: bool, overloaded: bool) {
        let count = |run: u32, goes_on| if goes_on { run.saturating_add(1) } else { 0 };
        self.unloaded = count(self.unloaded, !loaded);
        self.overloaded = count(self.overloaded, overloaded);
        let swung = std::mem::replace(&mut self.rising, rising) != rising;
        let towards = if swung && !overloaded { 0.8 } else { 0.0 };
        self.damping = self.damping.midpoint(towards);
    }
}
