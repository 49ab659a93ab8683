//! Holds large requests while memory is short.

use std::fmt;
use std::sync::{Arc, Once};
use std::time::Duration;

use futures_util::FutureExt;

use super::sampler::Sampler;
use super::settings::{MemorySettings, OnTimeout, Setup};
use super::upload::MemoryRule;
use crate::algorithm::{Budget, BudgetEntered, Flow, Hold, Lock, Reservation, deadline_after};
use crate::limits::{Answer, Need};
use crate::middleware::options::{Counters, Deadline, MemoryStats, Refusal, Stats};
use crate::rejection::Reason;
use crate::request::BodyLength;

const RETRY: Duration = Duration::from_secs(5);
const TOO_LONG: &str = "it stayed so for too long";
const PUSHED_OUT: &str = "another request has taken this one's place";

pub(crate) struct MemoryLimit {
    pub counters: Arc<Counters>,
    pub(super) budget: Arc<Budget>,
    pub(super) setup: Lock<Setup>,
    pub(super) sampler: Lock<Sampler>,
    pub(super) started: Once,
}

/// A large body, for which memory has to be reserved.
pub(crate) struct MemoryNeed {
    limit: Arc<MemoryLimit>,
    /// The bytes of the body that the reservation starts with.
    covered: u64,
    flow: Flow,
    hold: Option<Hold>,
}

impl MemoryLimit {
    pub(crate) fn new(counters: Arc<Counters>) -> Arc<Self> {
        Arc::new(Self {
            counters,
            budget: Budget::new(),
            setup: Lock::default(),
            sampler: Lock::default(),
            started: Once::new(),
        })
    }

    pub(crate) fn change(&self, change: impl FnOnce(&mut Setup)) {
        change(&mut self.setup.lock());
    }

    pub(crate) fn ask(self: &Arc<Self>, length: BodyLength, flow: impl FnOnce() -> Flow) -> Answer {
        if length == BodyLength::Exact(0) {
            return Answer::Pass;
        }
        // A body of unknown length starts as the smallest large one, and its reservation grows.
        let smallest = self.setup.lock().settings.large_request.saturating_add(1);
        match length.bytes().unwrap_or(smallest) {
            covered if covered < smallest => Answer::Pass,
            covered => Answer::Need(Need::Memory(MemoryNeed {
                limit: self.clone(),
                covered,
                flow: flow(),
                hold: None,
            })),
        }
    }

    pub(crate) fn add_gauges(self: &Arc<Self>, stats: &mut Stats) {
        self.start();
        let gauges = self.budget.gauges();
        let reading = self.sampler.lock().last_reading;
        stats.in_flight = gauges.in_flight as u64;
        stats.overloaded = self.budget.is_overloaded(self.counters.clock.now());
        stats.memory = Some(MemoryStats {
            used: gauges.used,
            limit: gauges.threshold,
            reserved: gauges.reserved,
            source: reading.map_or("none", |reading| reading.source),
        });
    }

    #[cfg(feature = "policy")]
    pub(crate) fn stats(self: &Arc<Self>) -> Stats {
        let mut stats = self.counters.stats();
        self.add_gauges(&mut stats);
        stats
    }
}

impl MemoryNeed {
    /// Takes the memory, or a place among those that are held.
    pub(crate) fn enter(mut self) -> Answer {
        self.limit.start();
        let (counters, settings) = (&self.limit.counters, self.settings());
        let max_held = if counters.watches() {
            0
        } else {
            settings.max_held
        };
        let (bytes, now) = (settings.reservation_for(self.covered), counters.clock.now());
        match self.limit.budget.enter(bytes, self.flow, max_held, now) {
            BudgetEntered::In(reservation) => self.granted(reservation),
            BudgetEntered::Full => Answer::Refuse(refusal(counters, "too many requests are held")),
            BudgetEntered::Held(hold) => {
                self.hold = Some(hold);
                Answer::Need(Need::Memory(self))
            }
        }
    }

    /// Waits in the place that [`enter`](Self::enter) has given it.
    pub(crate) async fn wait(mut self, deadline: Deadline) -> Result<Answer, Refusal> {
        let mut hold = self.hold.take().expect("it is held");
        let (counters, until) = (&self.limit.counters, hold_deadline(&self.settings()));
        let reservation = match counters
            .wait(until, deadline, |cx| hold.poll_unpin(cx))
            .await?
        {
            Some(reservation) => reservation,
            None => on_timeout(counters, &self.settings()).map(|()| hold.force())?,
        };
        Ok(self.granted(reservation.ok_or_else(|| refusal(counters, PUSHED_OUT))?))
    }

    fn granted(&self, reservation: Reservation) -> Answer {
        let counters = self.limit.counters.clone();
        Answer::Memory(Box::new(MemoryRule::new(
            counters,
            reservation,
            self.settings(),
            self.covered,
        )))
    }

    fn settings(&self) -> MemorySettings {
        self.limit.setup.lock().settings
    }
}

pub(super) fn hold_deadline(settings: &MemorySettings) -> tokio::time::Instant {
    deadline_after(match settings.on_timeout {
        OnTimeout::Keep => Duration::MAX,
        _ => settings.max_hold,
    })
}

/// `Ok` if a request that has been held for too long goes on.
pub(super) fn on_timeout(
    counters: &Arc<Counters>,
    settings: &MemorySettings,
) -> Result<(), Refusal> {
    match settings.on_timeout == OnTimeout::Reject && !counters.watches() {
        true => Err(refusal(counters, TOO_LONG)),
        false => Ok(()),
    }
}

pub(super) fn refusal(counters: &Arc<Counters>, why: &str) -> Refusal {
    let detail = format_args!("is short of memory, and {why}");
    Refusal::new(counters, Reason::MemoryPressure, detail).retry_after(RETRY)
}

impl fmt::Debug for MemoryLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.setup.lock().settings.fmt(f)
    }
}
