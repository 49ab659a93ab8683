//! A limit's name and counters.

use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, PoisonError, RwLock, RwLockReadGuard};

use http::StatusCode;

use super::stored_name::Listing;
use super::striped::StripedCount;
use super::{Stats, Switch};
use crate::algorithm::{Clock, Histogram, Lock, Nanos};
use crate::rejection::Reason;

/// A limit counts as having stopped refusing after this long without a refusal.
const QUIET: Nanos = 10_000_000_000;

#[derive(Debug)]
pub struct Counters {
    pub(crate) clock: Clock,
    pub(crate) switch: Arc<Switch>,
    watch: AtomicBool,
    refusing: AtomicBool,
    admitted: StripedCount,
    label: RwLock<Label>,
    pub(super) listing: OnceLock<Listing>,
    /// The mistakes in its set-up that have been logged.
    warned: Lock<Vec<&'static str>>,
    tallies: Tallies,
}

#[derive(Debug)]
pub(crate) struct Label {
    pub name: Arc<str>,
    /// False while it has the default of its kind.
    pub is_named: bool,
    pub status: Option<StatusCode>,
    pub message: Option<String>,
}

/// On their own cache lines, because the fields above are read by every request.
#[derive(Debug, Default)]
#[repr(align(64))]
struct Tallies {
    last_refusal: AtomicU64,
    would_reject: AtomicU64,
    delayed: AtomicU64,
    queued: AtomicU64,
    bytes: AtomicU64,
    keyless: AtomicU64,
    beyond_max_keys: AtomicU64,
    rejected: [AtomicU64; Reason::ALL.len()],
    waits: Lock<Histogram>,
}

impl Counters {
    pub(crate) fn new(name: &str) -> Arc<Self> {
        Self::sharing(name, Clock::new(), Arc::default())
    }

    pub(crate) fn sharing(name: &str, clock: Clock, switch: Arc<Switch>) -> Arc<Self> {
        Arc::new(Self {
            clock,
            switch,
            watch: AtomicBool::new(false),
            refusing: AtomicBool::new(false),
            label: RwLock::new(Label {
                name: name.into(),
                is_named: false,
                status: None,
                message: None,
            }),
            listing: OnceLock::new(),
            admitted: StripedCount::default(),
            warned: Lock::default(),
            tallies: Tallies::default(),
        })
    }

    pub(crate) fn label(&self) -> RwLockReadGuard<'_, Label> {
        self.label.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// The short `Debug` of a layer.
    pub(crate) fn debug_as(&self, layer: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct(layer)
            .field("name", &self.label().name)
            .field("watch", &self.watches())
            .finish_non_exhaustive()
    }

    pub(crate) fn relabel(&self, change: impl FnOnce(&mut Label)) {
        change(&mut self.label.write().unwrap_or_else(PoisonError::into_inner));
    }

    #[inline]
    pub(crate) fn watches(&self) -> bool {
        self.watch.load(Relaxed)
    }

    pub(crate) fn set_watch(&self, watch: bool) {
        self.watch.store(watch, Relaxed);
    }

    #[inline]
    pub(crate) fn count_admitted(&self) {
        self.admitted.increment();
        if self.refusing.load(Relaxed) {
            self.note_if_quiet();
        }
    }

    pub(crate) fn count_bytes(&self, bytes: u64) {
        let add = |sum: u64| Some(sum.saturating_add(bytes));
        self.tallies.bytes.fetch_update(Relaxed, Relaxed, add).ok();
    }

    /// Logs a mistake in the set-up, with its fix, the first time that it is met.
    #[cold]
    pub(crate) fn warn_once(&self, mistake: &'static str) {
        let mut warned = self.warned.lock();
        if !warned.contains(&mistake) {
            warned.push(mistake);
            drop(warned);
            self.warn(&mistake);
        }
    }

    pub(crate) fn warn(&self, mistake: &dyn fmt::Display) {
        let limit = self.label().name.clone();
        tracing::warn!(%limit, "{mistake}");
    }

    /// Says how many there have been.
    pub(crate) fn count_keyless(&self) -> u64 {
        self.tallies.keyless.fetch_add(1, Relaxed) + 1
    }

    #[cold]
    pub(crate) fn count_beyond_max_keys(&self) {
        if self.tallies.beyond_max_keys.fetch_add(1, Relaxed) == 0 {
            self.warn(&"the table of keys is full, so new keys share one allowance: raise `max_keys`, or limit by address those who invent keys");
        }
    }

    pub(super) fn count_refusal(&self, reason: Reason, is_enforced: bool) {
        let count = match is_enforced {
            true => &self.tallies.rejected[reason as usize],
            false => &self.tallies.would_reject,
        };
        count.fetch_add(1, Relaxed);
        self.tallies.last_refusal.store(self.clock.now(), Relaxed);
        if !self.refusing.load(Relaxed) && !self.refusing.swap(true, Relaxed) {
            let (limit, watch) = (self.label().name.clone(), self.watches());
            tracing::warn!(%limit, %reason, watch, "limit started refusing");
        }
    }

    pub(super) fn count_waiter(&self) -> Waiter<'_> {
        self.tallies.queued.fetch_add(1, Relaxed);
        self.tallies.delayed.fetch_add(1, Relaxed);
        Waiter {
            counters: self,
            since: self.clock.now(),
        }
    }

    pub(crate) fn stats(&self) -> Stats {
        self.note_if_quiet();
        let tallies = &self.tallies;
        let by_reason = tallies.rejected.each_ref().map(|count| count.load(Relaxed));
        let waits = *tallies.waits.lock();
        Stats {
            admitted: self.admitted.get(),
            rejected: by_reason.iter().sum(),
            would_reject: tallies.would_reject.load(Relaxed),
            delayed: tallies.delayed.load(Relaxed),
            wait_time: waits.sum(),
            bytes: tallies.bytes.load(Relaxed),
            keyless: tallies.keyless.load(Relaxed),
            beyond_max_keys: tallies.beyond_max_keys.load(Relaxed),
            queued: tallies.queued.load(Relaxed),
            watch: self.watches(),
            by_reason,
            waits,
            ..Stats::default()
        }
    }

    #[cold]
    fn note_if_quiet(&self) {
        let last = self.tallies.last_refusal.load(Relaxed);
        if self.clock.now().saturating_sub(last) >= QUIET && self.refusing.swap(false, Relaxed) {
            let limit = self.label().name.clone();
            tracing::info!(%limit, "limit stopped refusing");
        }
    }
}

/// One waiter in a limit's figures, until this is dropped.
pub(super) struct Waiter<'a> {
    counters: &'a Counters,
    since: Nanos,
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let tallies = &self.counters.tallies;
        tallies.queued.fetch_sub(1, Relaxed);
        let waited = self.counters.clock.now().saturating_sub(self.since);
        tallies.waits.lock().add(waited);
    }
}
