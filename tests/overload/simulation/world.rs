//! The state of one simulation, and the loop that moves its time.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::sync::oneshot;

use super::machine::Jobs;
use super::{Machine, Random, Record};

#[derive(Clone)]
pub struct World {
    unit: Duration,
    state: Arc<Mutex<State>>,
}

pub(super) struct State {
    pub now: f64,
    pub jobs: Jobs,
    pub records: Vec<Record>,
    random: Random,
    /// By the bits of their times, which sort as those do, and then in order of creation.
    timers: BTreeMap<(u64, u64), oneshot::Sender<()>>,
    timers_made: u64,
    /// The tasks that the simulation waits for.
    tasks: usize,
}

/// Runs what `set_up` spawns to its end. Layers must be made inside it, to get the virtual clock.
pub fn simulate(
    unit: Duration,
    seed: u64,
    machine: Machine,
    set_up: impl FnOnce(&World),
) -> Vec<Record> {
    let state = Arc::new(Mutex::new(State {
        now: 0.0,
        jobs: Jobs::new(machine),
        records: Vec::new(),
        random: Random::new(seed),
        timers: BTreeMap::new(),
        timers_made: 0,
        tasks: 0,
    }));
    let world = World { unit, state };
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    // One yield then runs every task that is ready, and those that they wake.
    runtime.event_interval(u32::MAX);
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        set_up(&world);
        world.drive().await;
    });
    std::mem::take(&mut world.state().records)
}

impl World {
    pub fn now(&self) -> f64 {
        self.state().now
    }

    /// So many units as a duration, for a layer's settings.
    pub fn duration(&self, units: f64) -> Duration {
        self.unit.mul_f64(units)
    }

    pub fn units(&self, duration: Duration) -> f64 {
        duration.div_duration_f64(self.unit)
    }

    /// A source of its own, so that what one client draws does not depend on the others.
    pub fn random(&self) -> Random {
        Random::new(self.state().random.next())
    }

    #[allow(dead_code, reason = "only the benchmark uses it")]
    pub fn replace_machine(&self, machine: Machine) {
        self.state().jobs.machine = machine;
    }

    pub async fn sleep(&self, units: f64) {
        if units.is_infinite() {
            return std::future::pending().await;
        }
        let (ring, rung) = oneshot::channel();
        self.state().add_timer(units, ring);
        rung.await.ok();
    }

    /// Spawns a task that the simulation waits for.
    pub fn spawn<F>(&self, task: impl FnOnce(Self) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.state().tasks += 1;
        let (task, running) = (task(self.clone()), Running(self.clone()));
        tokio::spawn(async move {
            let _running = running;
            task.await;
        });
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    async fn drive(&self) {
        // The layers' timers fire only when the clock is moved, so it moves at least this often.
        let tick = self.units(Duration::from_millis(1)).max(0.1);
        let mut elapsed = Duration::ZERO;
        loop {
            tokio::task::yield_now().await;
            let Some((step, now)) = self.state().next_step(tick) else {
                return;
            };
            let before = std::mem::replace(&mut elapsed, self.duration(now));
            // This only wakes tasks. They run in `advance`, once the clock has moved.
            self.state().take_step(step);
            crate::clock::advance(elapsed - before).await;
        }
    }
}

/// Counts a task out even if it panics, so that a failure does not become a hang.
struct Running(World);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.state().tasks -= 1;
    }
}

impl State {
    fn add_timer(&mut self, after: f64, ring: oneshot::Sender<()>) {
        self.timers_made += 1;
        let at = (self.now + after).to_bits();
        self.timers.insert((at, self.timers_made), ring);
    }

    /// The time until the next event, and the time of it. `None` once all tasks have ended.
    fn next_step(&mut self, tick: f64) -> Option<(f64, f64)> {
        self.jobs.start_waiting();
        while let Some(timer) = self.timers.first_entry()
            && timer.get().is_closed()
        {
            timer.remove();
        }
        let timer = self.timers.keys().next();
        let timer = timer.map(|(at, _)| (f64::from_bits(*at) - self.now).max(0.0));
        let steps = [timer, self.jobs.until_next()].into_iter().flatten();
        let step = steps.fold(tick, f64::min);
        (self.tasks > 0).then_some((step, self.now + step))
    }

    fn take_step(&mut self, step: f64) {
        self.now += step;
        self.jobs.run_for(step);
        while let Some(timer) = self.timers.first_entry()
            && f64::from_bits(timer.key().0) <= self.now
        {
            timer.remove().send(()).ok();
        }
    }
}
