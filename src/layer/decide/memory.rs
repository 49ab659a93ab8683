//! Holds large requests while memory is short.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Once};
use std::time::Duration;

use super::memory_rule::MemoryRule;
use crate::layer::gate::{BodyRule, Step};
use crate::layer::limit::{Ledger, MemoryStats, Refusal, Stats};
use crate::limiter::{Budget, BudgetEntered, Hold, Lock, Nanos, Reservation, deadline_after};
use crate::probe::{MemoryProbe, MemoryReading, process_memory, system_memory};
use crate::rejection::{Reason, Rejection};
use crate::request::BodyLength;

const CYCLE: Duration = Duration::from_millis(50);
const HOOK_INTERVAL: Nanos = 1_000_000_000;
const RETRY: Duration = Duration::from_secs(5);

/// What happens to a request that has been held for `max_hold`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnTimeout {
    /// Refuse it with 429 `memory_pressure`.
    #[default]
    Reject,
    /// Let it through.
    Admit,
    /// Keep it waiting.
    Keep,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Amount {
    Percent(f64),
    Bytes(u64),
}

impl Amount {
    fn of(self, whole: u64) -> u64 {
        match self {
            Self::Percent(percent) => (whole as f64 * percent / 100.0).round() as u64,
            Self::Bytes(bytes) => bytes,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct MemorySettings {
    /// A percentage of the cgroup's limit or of the machine, or bytes of this process's own memory.
    pub limit: Amount,
    pub large_request: u64,
    pub factor: f64,
    /// How much one cycle lets go; a percentage is of `limit`.
    pub release: Amount,
    pub max_hold: Duration,
    pub on_timeout: OnTimeout,
    pub max_held: usize,
    pub body_timeout: Duration,
    pub admit_when_idle: bool,
}

impl Default for MemorySettings {
    fn default() -> Self {
        Self {
            limit: Amount::Percent(80.0),
            large_request: 64 << 10,
            factor: 1.0,
            release: Amount::Percent(5.0),
            max_hold: Duration::from_secs(60),
            on_timeout: OnTimeout::Reject,
            max_held: 1_000,
            body_timeout: Duration::from_secs(10),
            admit_when_idle: true,
        }
    }
}

impl MemorySettings {
    pub(super) fn reservation_for(&self, body_bytes: u64) -> u64 {
        // No machine has more, and the sum of such claims still fits a `u64`.
        ((body_bytes as f64 * self.factor).ceil() as u64).min(1 << 48)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Setup {
    pub settings: MemorySettings,
    pub probe: Option<Arc<dyn MemoryProbe>>,
    pub hook: Option<Arc<dyn Fn() + Send + Sync>>,
}

pub(crate) struct MemoryLimit {
    pub ledger: Arc<Ledger>,
    budget: Arc<Budget>,
    setup: Lock<Setup>,
    sampler: Lock<Sampler>,
    started: Once,
}

#[derive(Default)]
struct Sampler {
    last_reading: Option<MemoryReading>,
    failing: bool,
    next_hook: Nanos,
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

    /// Takes the first reading, and starts taking more until the limit is dropped.
    pub(crate) fn start(self: &Arc<Self>) {
        self.started.call_once(|| {
            self.cycle();
            let limit = Arc::downgrade(self);
            let cycle = move || limit.upgrade().map(|limit| limit.cycle()).is_some();
            let runtime = tokio::runtime::Handle::try_current();
            if let (true, Ok(runtime)) = (self.ledger.clock.is_paused(), runtime) {
                runtime.spawn(async move {
                    loop {
                        tokio::time::sleep(CYCLE).await;
                        if !cycle() {
                            break;
                        }
                    }
                });
                return;
            }
            // A thread, because it must outlive any one runtime, and probes and hooks may block.
            let thread = std::thread::Builder::new().name("weir-memory".into());
            let spawned = thread.spawn(move || {
                loop {
                    std::thread::sleep(CYCLE);
                    if !cycle() {
                        break;
                    }
                }
            });
            if let Err(error) = spawned {
                tracing::error!(%error, "cannot start the thread that reads memory");
            }
        });
    }

    pub(crate) fn reserve(self: &Arc<Self>, length: BodyLength) -> Step<Reserved> {
        if length == BodyLength::Exact(0) {
            return Step::Go(Reserved::default());
        }
        let settings = self.setup.lock().settings;
        // A body of unknown length starts as the smallest large one, and its reservation grows.
        let covered = length
            .bytes()
            .unwrap_or(settings.large_request.saturating_add(1));
        if covered <= settings.large_request {
            return Step::Go(Reserved::default());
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
            BudgetEntered::In(reservation) => Step::Go(reserved(reservation)),
            BudgetEntered::Held(hold) => self
                .hold(hold, settings)
                .map(|reservation| reservation.map(reserved).unwrap_or_default()),
            BudgetEntered::Full => {
                Step::refuse_or_default(refuse(&self.ledger, "too many requests are held"))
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

    fn hold(&self, mut hold: Hold, settings: MemorySettings) -> Step<Option<Reservation>> {
        let (queued, deadline) = (self.ledger.queue(), hold_deadline(&settings));
        Step::wait(async move {
            match queued
                .until(tokio::time::timeout_at(deadline, &mut hold))
                .await?
            {
                Ok(reservation) => Ok(reservation),
                Err(_) => on_timeout(queued.ledger(), &settings).map(|()| hold.force()),
            }
        })
    }

    fn cycle(&self) {
        let Setup {
            settings,
            probe,
            hook,
        } = self.setup.lock().clone();
        let read = || match (&probe, settings.limit) {
            (Some(probe), _) => probe.read(),
            (None, Amount::Bytes(_)) => process_memory(),
            (None, Amount::Percent(_)) => system_memory(),
        };
        // A panic in the user's code must not end the readings.
        let reading = catch_unwind(AssertUnwindSafe(read));
        let reading = reading.unwrap_or_else(|_| Err(std::io::Error::other("it panicked")));

        let mut sampler = self.sampler.lock();
        let was_failing = std::mem::replace(&mut sampler.failing, reading.is_err());
        match reading {
            Ok(reading) => sampler.last_reading = Some(reading),
            Err(error) if !was_failing => tracing::warn!(%error, "the memory probe failed"),
            Err(_) => {}
        }
        let reading = sampler.last_reading;
        let MemoryReading { used, total, .. } = reading.unwrap_or(MemoryReading::new(0, u64::MAX));
        let threshold = settings.limit.of(total);
        let now = self.ledger.clock.now();
        let (release, trickle) = (settings.release.of(threshold), settings.admit_when_idle);
        self.budget.cycle(used, threshold, release, trickle, now);

        if let Some(hook) = hook
            && now >= sampler.next_hook
            && self.ledger.stats().queued > 0
        {
            sampler.next_hook = now + HOOK_INTERVAL;
            drop(sampler);
            catch_unwind(AssertUnwindSafe(&*hook)).ok();
        }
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
