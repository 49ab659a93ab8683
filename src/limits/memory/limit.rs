//! Holds large requests while memory is short.

use std::fmt;
use std::sync::{Arc, Once};
use std::time::Duration;

use super::sampler::Sampler;
use super::settings::{MemorySettings, OnTimeout, Setup};
use super::upload::MemoryRule;
use crate::algorithm::{Budget, BudgetEntered, Flow, Lock, Reservation, deadline_after};
use crate::middleware::decision::{Stage, Stages, Step};
use crate::middleware::options::{Counters, MemoryStats, Refusal, Stats};
use crate::rejection::{Reason, Rejection};
use crate::request::BodyLength;

const RETRY: Duration = Duration::from_secs(5);
const TOO_LONG: &str = "is short of memory, and it stayed so for too long";
const PUSHED_OUT: &str = "is short of memory, and another request has taken this one's place";

pub(crate) struct MemoryLimit {
    pub counters: Arc<Counters>,
    pub(super) budget: Arc<Budget>,
    pub(super) setup: Lock<Setup>,
    pub(super) sampler: Lock<Sampler>,
    pub(super) started: Once,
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

    /// Reserves for a large body. Memory is asked after all other limits.
    #[inline]
    pub(crate) fn ask(
        self: &Arc<Self>,
        stages: &mut Stages<'_, '_>,
        length: BodyLength,
        flow: impl FnOnce() -> Flow,
    ) {
        if length == BodyLength::Exact(0) || stages.is_refused() {
            return;
        }
        let settings = self.setup.lock().settings;
        // A body of unknown length starts as the smallest large one, and its reservation grows.
        let smallest = settings.large_request.saturating_add(1);
        let covered = length.bytes().unwrap_or(smallest);
        if covered < smallest {
            return;
        }
        let flow = flow();
        if stages.is_clear() {
            return self.reserve(stages, settings, covered, flow);
        }
        let limit = self.clone();
        stages.defer(Stage::Memory, move |stages| {
            if !stages.is_refused() {
                limit.reserve(stages, settings, covered, flow);
            }
        });
    }

    fn reserve(
        self: &Arc<Self>,
        stages: &mut Stages<'_, '_>,
        settings: MemorySettings,
        covered: u64,
        flow: Flow,
    ) {
        self.start();
        let counters = self.counters.clone();
        let keep = move |stages: &mut Stages<'_, '_>, reservation: Reservation| {
            let reservation = Arc::new(reservation);
            stages.watch_body(MemoryRule::new(
                counters,
                reservation.clone(),
                settings,
                covered,
            ));
            stages.keep_memory(reservation);
        };
        let max_held = match self.counters.watches() {
            true => 0,
            false => settings.max_held,
        };
        let bytes = settings.reservation_for(covered);
        match self
            .budget
            .enter(bytes, flow, max_held, self.counters.clock.now())
        {
            BudgetEntered::In(reservation) => keep(stages, reservation),
            BudgetEntered::Held(mut hold) => {
                let (counters, deadline) = (self.counters.clone(), hold_deadline(&settings));
                stages.hold(&self.counters, async move {
                    let (reservation, why) =
                        match tokio::time::timeout_at(deadline, &mut hold).await {
                            Ok(reservation) => (reservation, PUSHED_OUT),
                            Err(_) if refuses_at_timeout(&counters, &settings) => (None, TOO_LONG),
                            Err(_) => (hold.force(), TOO_LONG),
                        };
                    Step::new(move |stages| match reservation {
                        Some(reservation) => keep(stages, reservation),
                        None => stages.refuse(&counters, refusal(&why)),
                    })
                });
            }
            BudgetEntered::Full => {
                let detail = "is short of memory, and too many requests are held";
                stages.refuse(&self.counters, refusal(&detail));
            }
        }
    }

    #[cfg(feature = "policy")]
    pub(crate) fn has_held(&self) -> bool {
        let stats = self.counters.stats();
        stats.delayed > 0 || stats.rejected > 0
    }

    pub(crate) fn add_gauges(self: &Arc<Self>, stats: &mut Stats) {
        self.start();
        let gauges = self.budget.gauges();
        let reading = self.sampler.lock().last_reading;
        stats.in_flight = gauges.in_flight as u64;
        stats.memory = Some(MemoryStats {
            used: gauges.used,
            limit: gauges.threshold,
            reserved: gauges.reserved,
            source: reading.map_or("none", |reading| reading.source),
        });
    }
}

pub(super) fn hold_deadline(settings: &MemorySettings) -> tokio::time::Instant {
    deadline_after(match settings.on_timeout {
        OnTimeout::Keep => Duration::MAX,
        _ => settings.max_hold,
    })
}

fn refuses_at_timeout(counters: &Counters, settings: &MemorySettings) -> bool {
    settings.on_timeout == OnTimeout::Reject && !counters.watches()
}

/// `Ok` if an upload that has waited too long to grow goes on.
pub(super) fn on_timeout(counters: &Counters, settings: &MemorySettings) -> Result<(), Rejection> {
    match refuses_at_timeout(counters, settings) {
        true => Err(counters.reject(refusal(&TOO_LONG))),
        false => Ok(()),
    }
}

fn refusal(detail: &dyn fmt::Display) -> Refusal<'_> {
    Refusal::new(Reason::MemoryPressure, detail).retry_after(RETRY)
}

impl fmt::Debug for MemoryLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.setup.lock().settings.fmt(f)
    }
}
