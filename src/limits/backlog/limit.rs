//! Delays or refuses a write, by the signals and by who sends it.

use std::fmt;
use std::future::poll_fn;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use super::signal::{Pressure, Signal, Treatment};
use crate::algorithm::{
    Criticality, Entered, Flow, Lock, Queue, SlotAsk, Slots, Writers, deadline_after,
};
use crate::middleware::decision::{Stage, Stages, Step};
use crate::middleware::options::{Counters, Refusal};
use crate::rejection::Reason;

pub(crate) const DEFAULT_QUEUE: usize = 10_000;
pub(crate) const DEFAULT_MAX_WAIT: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(crate) struct Backlog {
    counters: Arc<Counters>,
    signals: RwLock<Vec<Signal>>,
    writers: Lock<Option<Writers>>,
    /// Delayed writes stand in its queue, which bounds them and picks who makes room. Each leaves
    /// when its delay is over, and none is ever let through: the only way is taken.
    room: Arc<Slots>,
    _way: Entered,
}

impl Backlog {
    pub(crate) fn new(counters: Arc<Counters>) -> Arc<Self> {
        let room = Slots::turnstile(1, counters.clock);
        Arc::new(Self {
            counters,
            signals: RwLock::default(),
            writers: Lock::default(),
            _way: room.enter(&SlotAsk::new(None, 1, Flow::default()), &Queue::default()),
            room,
        })
    }

    pub(crate) fn change_signals(&self, change: impl FnOnce(&mut Vec<Signal>)) {
        change(&mut self.signals.write().unwrap_or_else(PoisonError::into_inner));
    }

    pub(crate) fn slow_down(
        self: &Arc<Self>,
        stages: &mut Stages<'_, '_>,
        class: &str,
        flow: Flow,
        queue: Queue,
    ) {
        let treatment = self.treatment(flow);
        let signals = self.signals.read().unwrap_or_else(PoisonError::into_inner);
        let mut worst = (0.0, "");
        for signal in signals.iter() {
            let name = signal.name();
            match signal.pressure(class, treatment) {
                Pressure::Over { value, threshold } => {
                    let detail = format_args!(
                        "refuses writes for now: {name} is {value}, above {threshold}"
                    );
                    return self.refuse(stages, queue, &detail);
                }
                Pressure::Share(share) if share > worst.0 => worst = (share, name),
                Pressure::Share(_) => {}
            }
        }
        let (share, name) = worst;
        if share == 0.0 || self.counters.watches() {
            return;
        }
        let (ask, no_room) = (
            SlotAsk::new(None, 1, flow),
            format!("has no room to delay more writes for {name}"),
        );
        if self.room.foresee(&ask, &queue).is_some() {
            return self.refuse(stages, queue, &no_room);
        }
        let (backlog, delay) = (
            self.clone(),
            Duration::from_nanos((queue.max_wait as f64 * share).round() as u64),
        );
        let due = deadline_after(delay);
        stages.defer(Stage::Booking, move |stages| {
            if stages.only_looks() {
                return;
            }
            let Entered::Queued(place) = backlog.room.enter(&ask, &queue) else {
                return backlog.refuse(stages, queue, &no_room);
            };
            stages.wait(&backlog.counters.clone(), async move {
                let pushed_out = tokio::time::timeout_at(due, poll_fn(|cx| place.poll_turn(cx)));
                match pushed_out.await {
                    Ok(_) => Step::new(move |stages| backlog.refuse(stages, queue, &no_room)),
                    Err(_) => Step::new(|_| {}),
                }
            });
        });
    }

    fn treatment(&self, flow: Flow) -> Treatment {
        let is_light = flow.key.is_some_and(|key| {
            let waiting = self.room.waiting_on(flow);
            let mut writers = self.writers.lock();
            writers
                .get_or_insert_default()
                .is_light(key, flow.weight, waiting)
        });
        match flow.criticality {
            Criticality::Sheddable => Treatment::Strict,
            Criticality::Normal if !is_light => Treatment::Usual,
            Criticality::Normal | Criticality::Critical => Treatment::Lenient,
        }
    }

    fn refuse(&self, stages: &mut Stages<'_, '_>, queue: Queue, detail: &dyn fmt::Display) {
        let retry = Duration::from_nanos(queue.max_wait);
        stages.refuse(
            &self.counters,
            Refusal::new(Reason::Backlog, detail).retry_after(retry),
        );
    }
}
