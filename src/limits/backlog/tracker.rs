use std::collections::BTreeMap;
use std::sync::Arc;

use super::Signal;
use crate::algorithm::{Clock, Lock, Nanos};

/// Keeps three [`Signal`]s of a job queue, from tickets that travel with the jobs. Clones share them.
///
/// ```
/// use tower_weir::JobTracker;
///
/// let jobs = JobTracker::new();
/// let ticket = jobs.enqueue(4_096);
/// assert_eq!((jobs.pending().value(), jobs.bytes().value()), (1, 4_096));
/// drop(ticket);
/// assert_eq!(jobs.pending().value(), 0);
/// ```
#[derive(Clone, Debug)]
pub struct JobTracker(Arc<Lock<Jobs>>);

/// One job in a [`JobTracker`]. Drop it when the job is done or has failed.
#[derive(Debug)]
#[must_use = "the job counts only until its ticket is dropped"]
pub struct JobTicket {
    tracker: JobTracker,
    number: u64,
    bytes: u64,
}

#[derive(Debug)]
struct Jobs {
    clock: Clock,
    last_number: u64,
    bytes: u128,
    enqueued_at: BTreeMap<u64, Nanos>,
}

impl JobTracker {
    /// A tracker with no jobs.
    #[must_use]
    pub fn new() -> Self {
        Self(Arc::new(Lock::new(Jobs {
            clock: Clock::new(),
            last_number: 0,
            bytes: 0,
            enqueued_at: BTreeMap::new(),
        })))
    }

    /// Counts a job of `bytes` until the ticket is dropped.
    pub fn enqueue(&self, bytes: u64) -> JobTicket {
        let jobs = &mut *self.0.lock();
        jobs.last_number += 1;
        jobs.bytes += u128::from(bytes);
        jobs.enqueued_at.insert(jobs.last_number, jobs.clock.now());
        JobTicket {
            tracker: self.clone(),
            number: jobs.last_number,
            bytes,
        }
    }

    /// The signal "jobs pending".
    pub fn pending(&self) -> Signal {
        self.signal("jobs pending", |jobs| jobs.enqueued_at.len() as u64)
    }

    /// The signal "bytes queued".
    pub fn bytes(&self) -> Signal {
        self.signal("bytes queued", |jobs| {
            jobs.bytes.try_into().unwrap_or(u64::MAX)
        })
    }

    /// The signal "age of the oldest job in ms".
    pub fn oldest_age_ms(&self) -> Signal {
        self.signal("age of the oldest job in ms", |jobs| {
            let oldest = jobs.enqueued_at.values().next();
            oldest.map_or(0, |at| jobs.clock.now().saturating_sub(*at) / 1_000_000)
        })
    }

    fn signal(&self, name: &str, read: fn(&Jobs) -> u64) -> Signal {
        let jobs = self.0.clone();
        Signal::new(name, move || read(&jobs.lock()))
    }
}

impl Default for JobTracker {
    fn default() -> Self {
        Self::new()
    }
}

impl Drop for JobTicket {
    fn drop(&mut self) {
        let mut jobs = self.tracker.0.lock();
        jobs.enqueued_at.remove(&self.number);
        jobs.bytes -= u128::from(self.bytes);
    }
}
