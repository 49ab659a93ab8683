//! Gives requests slots, or a bounded wait for one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::gate::contract::{Decision, ResponseHead};
use crate::gate::limit::{Ledger, Refusal, Stats};
use crate::limiter::deadline_after;
use crate::limiter::{Capacity, Clock, Entered, Nanos, Permit, Place, SlotAsk, Slots};
use crate::rejection::{Reason, Unit};

const MIN_RETRY: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(crate) struct SlotLimit {
    pub lanes: Arc<Slots>,
    ledger: Arc<Ledger>,
    unit: Unit,
    adaptive: AtomicBool,
    /// The latest wait in the queue, as the estimate for `Retry-After`.
    last_wait: AtomicU64,
}

/// A request's slots, from admission to the head of the response.
#[derive(Default)]
pub(crate) struct Occupancy {
    occupied: Occupied,
    /// For an adaptive limit: its clock, and when the inner service was called.
    timer: Option<(Clock, Option<Nanos>)>,
}

#[derive(Debug, Default)]
pub enum Occupied {
    #[default]
    Nothing,
    Slots(Permit),
    /// In watch mode a request runs at once, but keeps the place in which it would have waited.
    Place(Box<Place>),
}

impl SlotLimit {
    pub(crate) fn new(capacity: Capacity, unit: Unit, ledger: Arc<Ledger>) -> Arc<Self> {
        Arc::new(Self {
            lanes: Slots::new(capacity),
            ledger,
            unit,
            adaptive: matches!(capacity, Capacity::Adaptive(_)).into(),
            last_wait: AtomicU64::new(0),
        })
    }

    pub(crate) fn set_capacity(&self, capacity: Capacity) {
        let adaptive = matches!(capacity, Capacity::Adaptive(_));
        self.adaptive.store(adaptive, Relaxed);
        self.lanes.set_capacity(capacity);
    }

    /// A short cut for the usual outcome, into a default `occupancy`. False means nothing but "call
    /// [`take`](Self::take)".
    #[inline(always)]
    pub(crate) fn take_at_once(&self, ask: SlotAsk, occupancy: &mut Occupancy) -> bool {
        let permit = self.lanes.enter_at_once(ask);
        permit
            .map(|permit| occupancy.occupied = Occupied::Slots(permit))
            .is_some()
    }

    pub(crate) fn take(self: &Arc<Self>, ask: SlotAsk, max_wait: Duration) -> Decision<Occupancy> {
        match self.lanes.enter(ask) {
            Entered::In(permit) => Decision::Admit(self.occupancy(Occupied::Slots(permit))),
            Entered::Queued(place) => self.wait(place, max_wait),
            Entered::Full => self.refuse(Reason::QueueFull, "there is no room to wait"),
            Entered::NeverFits(limit) => {
                let (unit, cost) = (self.unit.plural(), ask.cost);
                let detail = format_args!(
                    "allows at most {limit} {unit} at once and this counts as {cost}; split the request"
                );
                let refusal = Refusal::new(Reason::CostExceedsBurst, &detail);
                Decision::refuse_or_default(self.ledger.refuse(refusal))
            }
        }
    }

    pub(crate) fn add_gauges(&self, stats: &mut Stats) {
        let gauges = self.lanes.gauges();
        stats.in_flight = stats.in_flight.max(gauges.in_flight);
        stats.keys = stats.keys.max(gauges.keys as u64);
        stats.concurrency.get_or_insert(gauges.limit);
    }

    #[inline]
    fn occupancy(&self, occupied: Occupied) -> Occupancy {
        let adaptive = self.adaptive.load(Relaxed);
        let timer = adaptive.then_some((self.ledger.clock, None));
        Occupancy { occupied, timer }
    }

    #[cold]
    fn wait(self: &Arc<Self>, place: Place, max_wait: Duration) -> Decision<Occupancy> {
        if self.ledger.watches() {
            return Decision::Admit(self.occupancy(Occupied::Place(Box::new(place))));
        }
        let (slots, queued, deadline) =
            (self.clone(), self.ledger.queue(), deadline_after(max_wait));
        Decision::wait(async move {
            let outcome = queued
                .until(tokio::time::timeout_at(deadline, place))
                .await?;
            slots.last_wait.store(queued.waited(), Relaxed);
            let refusal = match outcome {
                Ok(Some(permit)) => return Ok(slots.occupancy(Occupied::Slots(permit))),
                Ok(None) => slots.refuse(Reason::QueueFull, "this key has the most waiting"),
                Err(_) => slots.refuse(Reason::QueueTimeout, "none came free in time"),
            };
            refusal.finish().await
        })
    }

    #[inline(never)]
    fn refuse(&self, reason: Reason, why: &str) -> Decision<Occupancy> {
        let detail = format_args!("has no free slot, and {why}");
        let estimate = Duration::from_nanos(self.last_wait.load(Relaxed)).max(MIN_RETRY);
        let refusal = Refusal::new(reason, &detail).retry_after(estimate);
        Decision::refuse_or_default(self.ledger.refuse(refusal))
    }
}

impl Occupancy {
    #[inline]
    pub(crate) fn begin(&mut self) {
        if let Some((clock, started)) = &mut self.timer {
            *started = Some(clock.now());
        }
    }

    #[inline]
    pub(crate) fn end(&mut self, answer: &impl ResponseHead) -> Occupied {
        if self.timer.is_some() {
            self.report(answer.status().as_u16() < 400 && answer.rejection().is_none());
        }
        std::mem::take(&mut self.occupied)
    }

    fn report(&mut self, succeeded: bool) {
        if let (Some((clock, Some(started))), Occupied::Slots(permit)) =
            (self.timer.take(), &self.occupied)
        {
            permit.report(started, clock.now(), succeeded);
        }
    }
}

impl Drop for Occupancy {
    /// A request that failed or was given up on may be the only sign of a slow backend.
    #[inline]
    fn drop(&mut self) {
        if self.timer.is_some() {
            self.report(false);
        }
    }
}
