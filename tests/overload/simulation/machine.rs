//! The backend's processors, and the jobs on them.

use std::collections::{BTreeMap, HashMap, VecDeque};

use tokio::sync::oneshot;

#[derive(Clone, Copy, Debug)]
pub enum Machine {
    /// Each worker does one job at a time, and the rest wait in order.
    Workers(usize),
    /// As `Workers`, but a job that has started runs to its end even if its request is dropped.
    #[allow(dead_code, reason = "only the benchmark uses it")]
    Threads(usize),
    /// As `Workers`, but it answers 503 at once if none is free.
    Shedding(usize),
    /// All jobs run at once, and share the cores.
    Cores(usize),
    /// As `Cores`, but each job beyond `knee` adds the share `loss` to the time of all.
    Thrashing {
        cores: usize,
        knee: usize,
        loss: f64,
    },
    /// A job takes as long however many there are.
    Boundless,
}

/// Tells a job when it started to run, once it has ended.
type Done = oneshot::Sender<f64>;

pub(super) struct Jobs {
    pub machine: Machine,
    now: f64,
    /// The work that a job would have had done by now, had it run from the start.
    progress: f64,
    /// By the bits of the progress at which they end, which sort as it does, and their ids.
    running: BTreeMap<(u64, usize), (f64, Done)>,
    ends: HashMap<usize, u64>,
    waiting: VecDeque<(usize, f64, Done)>,
}

impl Jobs {
    pub(super) fn new(machine: Machine) -> Self {
        Self {
            machine,
            now: 0.0,
            progress: 0.0,
            running: BTreeMap::new(),
            ends: HashMap::new(),
            waiting: VecDeque::new(),
        }
    }

    /// `None` if the job is shed.
    pub(super) fn add(&mut self, id: usize, work: f64) -> Option<oneshot::Receiver<f64>> {
        if matches!(self.machine, Machine::Shedding(workers) if self.running.len() >= workers) {
            return None;
        }
        let (done, finished) = oneshot::channel();
        self.waiting.push_back((id, work, done));
        self.start_waiting();
        Some(finished)
    }

    pub(super) fn cancel(&mut self, id: usize) {
        if !matches!(self.machine, Machine::Threads(_))
            && let Some(end) = self.ends.remove(&id)
        {
            self.running.remove(&(end, id));
        }
    }

    pub(super) fn start_waiting(&mut self) {
        let at_once = match self.machine {
            Machine::Workers(n) | Machine::Threads(n) | Machine::Shedding(n) => n,
            Machine::Cores(_) | Machine::Thrashing { .. } | Machine::Boundless => usize::MAX,
        };
        while self.running.len() < at_once
            && let Some((id, work, done)) = self.waiting.pop_front()
        {
            if !done.is_closed() {
                let end = (self.progress + work).to_bits();
                self.ends.insert(id, end);
                self.running.insert((end, id), (self.now, done));
            }
        }
    }

    /// The time until a job ends.
    pub(super) fn until_next(&self) -> Option<f64> {
        let ((end, _), _) = self.running.first_key_value()?;
        Some((f64::from_bits(*end) - self.progress).max(0.0) / self.speed())
    }

    /// Lets `time` pass, which is at most [`until_next`](Self::until_next).
    pub(super) fn run_for(&mut self, time: f64) {
        let ends_one = self.until_next().is_some_and(|next| time >= next);
        self.now += time;
        self.progress += time * self.speed();
        if ends_one && let Some(((_, id), (started, done))) = self.running.pop_first() {
            self.ends.remove(&id);
            done.send(started).ok();
        }
    }

    fn speed(&self) -> f64 {
        let jobs = self.running.len();
        let shared = |cores: usize| cores as f64 / jobs.max(cores) as f64;
        match self.machine {
            Machine::Cores(cores) => shared(cores),
            Machine::Thrashing { cores, knee, loss } => {
                shared(cores) / (1.0 + loss * jobs.saturating_sub(knee) as f64)
            }
            _ => 1.0,
        }
    }
}
