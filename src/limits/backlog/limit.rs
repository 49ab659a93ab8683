//! Delays or refuses a write, by the signals and by who sends it.

use std::fmt;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use tokio::time::Instant;

use super::signal::{Pressure, Signal, Treatment};
use crate::algorithm::{
    Criticality, Entered, Flow, Lock, Queue, SlotAsk, Slots, Writers, deadline_after,
};
use crate::limits::{Answer, Need};
use crate::middleware::options::{Counters, Deadline, Refusal};
use crate::rejection::Reason;

pub(crate) const DEFAULT_QUEUE: usize = 10_000;
pub(crate) const DEFAULT_MAX_WAIT: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(crate) struct Backlog {
    counters: Arc<Counters>,
    signals: RwLock<Vec<Signal>>,
    writers: Lock<Option<Writers>>,
    /// Delayed writes wait in its queue, which bounds them and picks who makes room. Each leaves
    /// when its delay is over, and none is ever let through: the only way is taken.
    room: Arc<Slots>,
    _way: Entered,
}

/// A write that has to wait.
pub(crate) struct Delay {
    backlog: Arc<Backlog>,
    ask: SlotAsk,
    queue: Queue,
    until: Instant,
    signal: String,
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

    pub(crate) fn slow_down(self: &Arc<Self>, class: &str, flow: Flow, queue: Queue) -> Answer {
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
                    return Answer::Refuse(self.refusal(queue, detail));
                }
                Pressure::Share(share) if share > worst.0 => worst = (share, name),
                Pressure::Share(_) => {}
            }
        }
        let (share, name) = worst;
        if share == 0.0 || self.counters.watches() {
            return Answer::Pass;
        }
        let delay = Duration::from_nanos((queue.max_wait as f64 * share).round() as u64);
        let delay = Box::new(Delay {
            backlog: self.clone(),
            ask: SlotAsk::new(None, 1, flow),
            queue,
            until: deadline_after(delay),
            signal: name.to_owned(),
        });
        match self.room.foresee(&delay.ask, &queue) {
            Some(_) => Answer::Refuse(delay.no_room()),
            None => Answer::Need(Need::Delay(delay)),
        }
    }

    fn treatment(&self, flow: Flow) -> Treatment {
        let is_light = flow.key.is_some() && {
            let waiting = self.room.waiting_on(flow);
            let mut writers = self.writers.lock();
            writers.get_or_insert_default().is_light(flow, waiting)
        };
        match flow.criticality {
            Criticality::Sheddable => Treatment::Strict,
            Criticality::Normal if !is_light => Treatment::Usual,
            Criticality::Normal | Criticality::Critical => Treatment::Lenient,
        }
    }

    fn refusal(&self, queue: Queue, detail: impl fmt::Display) -> Refusal {
        Refusal::new(&self.counters, Reason::Backlog, detail)
            .retry_after(Duration::from_nanos(queue.max_wait))
    }
}

impl Delay {
    pub(crate) async fn wait(self: Box<Self>, deadline: Deadline) -> Result<Answer, Refusal> {
        let Backlog { counters, room, .. } = &*self.backlog;
        let Entered::Queued(place) = room.enter(&self.ask, &self.queue) else {
            return Err(self.no_room());
        };
        let pushed_out = counters.wait(self.until, deadline, |cx| place.poll_turn(cx));
        match pushed_out.await? {
            Some(_) => Err(self.no_room()),
            None => Ok(Answer::Pass),
        }
    }

    fn no_room(&self) -> Refusal {
        let detail = format!("has no room to delay more writes for {}", self.signal);
        self.backlog.refusal(self.queue, detail)
    }
}
