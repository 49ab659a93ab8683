//! Takes the readings of memory, in the background.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use super::MemoryLimit;
use super::settings::{Amount, Setup};
use crate::algorithm::Nanos;
use crate::probe::{MemoryReading, SystemMemory, process_memory};

const CYCLE: Duration = Duration::from_millis(50);
const HOOK_INTERVAL: Nanos = 1_000_000_000;

#[derive(Default)]
pub(super) struct Sampler {
    pub last_reading: Option<MemoryReading>,
    failing: bool,
    next_hook: Nanos,
}

impl MemoryLimit {
    /// Takes the first reading, and starts taking more until the limit is dropped.
    pub(crate) fn start(self: &Arc<Self>) {
        self.started.call_once(|| {
            let mut system = SystemMemory::default();
            self.cycle(&mut system);
            let limit = Arc::downgrade(self);
            let mut cycle = move || limit.upgrade().map(|it| it.cycle(&mut system)).is_some();
            let runtime = tokio::runtime::Handle::try_current();
            if let (true, Ok(runtime)) = (self.counters.clock.is_paused(), runtime) {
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

    fn cycle(&self, system: &mut SystemMemory) {
        let Setup {
            settings,
            probe,
            hook,
        } = self.setup.lock().clone();
        let read = || match (&probe, settings.limit) {
            (Some(probe), _) => probe.read(),
            (None, Amount::Bytes(_)) => process_memory(),
            (None, Amount::Percent(_)) => system.read(),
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
        let now = self.counters.clock.now();
        let (release, trickle) = (settings.release.of(threshold), settings.admit_when_idle);
        self.budget.cycle(used, threshold, release, trickle, now);

        if let Some(hook) = hook
            && now >= sampler.next_hook
            && self.counters.stats().queued > 0
        {
            sampler.next_hook = now + HOOK_INTERVAL;
            drop(sampler);
            catch_unwind(AssertUnwindSafe(&*hook)).ok();
        }
    }
}
