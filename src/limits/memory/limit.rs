//! Holds large requests while memory is short.

use std::fmt;
use std::sync::{Arc, Once};
use std::time::Duration;

use super::sampler::Sampler;
use super::settings::{MemorySettings, OnTimeout, Setup};
use super::upload::MemoryRule;
use crate::gate::body::BodyRule;
use crate::gate::contract::Decision;
use crate::gate::limit::{Ledger, MemoryStats, Refusal, Stats};
use crate::limiter::{Budget, BudgetEntered, Hold, Lock, Reservation, deadline_after};
use crate::rejection::{Reason, Rejection};
use crate::request::BodyLength;

const RETRY: Duration = Duration::from_secs(5);

pub(crate) struct MemoryLimit {
    pub ledger: Arc<Ledger>,
    pub(super) budget: Arc<Budget>,
    pub(super) setup: Lock<Setup>,
    pub(super) sampler: Lock<Sampler>,
    pub(super) started: Once,
}

/// A large request's reservation, and the rule that watches over its body.
#[derive(Default)]
pub(crate) struct Reserved {
    pub reservation: Option<Arc<Reservation>>,
    pub rule: Option<Box<dyn BodyRule>>,
}

impl MemoryLimit {
    pub(crate) fn new(ledger: Arc<Ledger>) -> Arc<Self> {
        Arc::new(Self {
            ledger,
            budget: Budget::new(),
            setup: Lock::default(),
            sampler: Lock::default(),
            started: Once::new(),
        })
    }

    pub(crate) fn change(&self, change: impl FnOnce(&mut Setup)) {
        change(&mut self.setup.lock());
    }

    pub(crate) fn reserve(self: &Arc<Self>, length: BodyLength) -> Decision<Reserved> {
        if length == BodyLength::Exact(0) {
            return Decision::Admit(Reserved::default());
        }
        let settings = self.setup.lock().settings;
        // A body of unknown length starts as the smallest large one, and its reservation grows.
        let covered = length
            .bytes()
            .unwrap_or(settings.large_request.saturating_add(1));
        if covered <= settings.large_request {
            return Decision::Admit(Reserved::default());
        }
        self.start();
        let ledger = self.ledger.clone();
        let reserved = move |reservation: Reservation| {
            let reservation = Arc::new(reservation);
            let rule = MemoryRule::new(ledger, reservation.clone(), settings, covered);
            Reserved {
                reservation: Some(reservation),
                rule: Some(Box::new(rule)),
            }
        };
        let max_held = if self.ledger.watches() {
            0
        } else {
            settings.max_held
        };
        let bytes = settings.reservation_for(covered);
        match self.budget.enter(bytes, max_held, self.ledger.clock.now()) {
            BudgetEntered::In(reservation) => Decision::Admit(reserved(reservation)),
            BudgetEntered::Held(hold) => self
                .hold(hold, settings)
                .map(|reservation| reservation.map(reserved).unwrap_or_default()),
            BudgetEntered::Full => {
                Decision::refuse_or_default(refuse(&self.ledger, "too many requests are held"))
            }
        }
    }

    #[cfg(feature = "policy")]
    pub(crate) fn has_held(&self) -> bool {
        let stats = self.ledger.stats();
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

    fn hold(&self, mut hold: Hold, settings: MemorySettings) -> Decision<Option<Reservation>> {
        let (queued, deadline) = (self.ledger.queue(), hold_deadline(&settings));
        Decision::wait(async move {
            match queued
                .until(tokio::time::timeout_at(deadline, &mut hold))
                .await?
            {
                Ok(reservation) => Ok(reservation),
                Err(_) => on_timeout(queued.ledger(), &settings).map(|()| hold.force()),
            }
        })
    }
}

pub(super) fn hold_deadline(settings: &MemorySettings) -> tokio::time::Instant {
    deadline_after(match settings.on_timeout {
        OnTimeout::Keep => Duration::MAX,
        _ => settings.max_hold,
    })
}

/// `Ok` if a request that has been held for too long goes on.
pub(super) fn on_timeout(ledger: &Ledger, settings: &MemorySettings) -> Result<(), Rejection> {
    match settings.on_timeout {
        OnTimeout::Reject => refuse(ledger, "it stayed so for too long").map_or(Ok(()), Err),
        _ => Ok(()),
    }
}

fn refuse(ledger: &Ledger, why: &str) -> Option<Rejection> {
    let detail = format_args!("is short of memory, and {why}");
    ledger.refuse(Refusal::new(Reason::MemoryPressure, &detail).retry_after(RETRY))
}

impl fmt::Debug for MemoryLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.setup.lock().settings.fmt(f)
    }
}
