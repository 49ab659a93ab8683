//! A limit's name and counters. Every refusal is made here, and every wait passes through here.

use std::cmp::Reverse;
use std::fmt::{self, Write};
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};
use std::time::Duration;

use futures_util::future::{Either, select};
use http::StatusCode;

use super::striped::StripedCount;
use super::{Stats, Switch, WAIT_BOUNDS};
use crate::algorithm::{Clock, Level, Lock, Nanos};
use crate::rejection::{Details, Reason, Rejection, Unit};

/// A limit counts as having stopped refusing after this long without a refusal.
const QUIET: Nanos = 10_000_000_000;
const STORE_RETRY: Duration = Duration::from_secs(1);
const BLOCKED_RETRY: Duration = Duration::from_secs(10);

// In this order, what an admitted request reads is in one cache line.
#[derive(Debug)]
#[repr(C)]
pub struct Counters {
    pub(crate) clock: Clock,
    pub(crate) switch: Arc<Switch>,
    watch: AtomicBool,
    refusing: AtomicBool,
    admitted: StripedCount,
    label: RwLock<Label>,
    /// The mistakes in its set-up that have been logged.
    warned: Lock<Vec<&'static str>>,
    tallies: Tallies,
}

#[derive(Debug)]
pub(crate) struct Label {
    pub name: Arc<str>,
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
    waited_micros: AtomicU64,
    queued: AtomicU64,
    bytes: AtomicU64,
    keyless: AtomicU64,
    beyond_max_keys: AtomicU64,
    rejected: [AtomicU64; Reason::ALL.len()],
    waits: [AtomicU64; WAIT_BOUNDS.len()],
}

/// A refusal, before the limit has put its name to it.
pub(crate) struct Refusal<'a> {
    reason: Reason,
    /// What follows `limit "name" ` in the message.
    detail: &'a dyn fmt::Display,
    retry_after: Option<Duration>,
    level: Option<(Level, Unit)>,
}

/// Of several refusals, the greatest is the answer: that with the longest wait, which may be never.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Gravity(Duration, u8, Reverse<usize>);

impl<'a> Refusal<'a> {
    pub(crate) fn new(reason: Reason, detail: &'a dyn fmt::Display) -> Self {
        Self {
            reason,
            detail,
            retry_after: None,
            level: None,
        }
    }

    pub(crate) fn blocked() -> Self {
        let detail = &"refuses all requests: the emergency block is on";
        Self::new(Reason::Blocked, detail).retry_after(BLOCKED_RETRY)
    }

    pub(crate) fn store_unavailable() -> Self {
        Self::new(Reason::StoreUnavailable, &"cannot reach its store").retry_after(STORE_RETRY)
    }

    pub(crate) fn reason(&self) -> Reason {
        self.reason
    }

    pub(crate) fn gravity(&self) -> Gravity {
        // A client that may not come in learns nothing of the other limits.
        let door = match self.reason {
            Reason::AddressDenied => 2,
            Reason::MissingKey => 1,
            _ => 0,
        };
        let wait = self.retry_after.unwrap_or(Duration::MAX);
        Gravity(wait, door, Reverse(self.reason as usize))
    }

    pub(crate) fn retry_after(mut self, wait: Duration) -> Self {
        self.retry_after = Some(wait);
        self
    }

    pub(crate) fn level(mut self, level: Level, unit: Unit) -> Self {
        self.level = Some((level, unit));
        self.retry_after(Duration::from_nanos(level.reset))
    }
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
                status: None,
                message: None,
            }),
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

    pub(crate) fn count_would_reject(&self, reason: Reason) {
        self.tallies.would_reject.fetch_add(1, Relaxed);
        self.note_refusal(reason);
    }

    pub(crate) fn count_rejected(&self, reason: Reason) {
        self.tallies.rejected[reason as usize].fetch_add(1, Relaxed);
        self.note_refusal(reason);
    }

    /// Counts a refusal that is final. In watch mode there is no rejection, and the request goes on.
    pub(crate) fn refuse(&self, refusal: Refusal<'_>) -> Option<Rejection> {
        if self.watches() {
            self.count_would_reject(refusal.reason);
            return None;
        }
        Some(self.reject(refusal))
    }

    /// Refuses even in watch mode.
    pub(crate) fn reject(&self, refusal: Refusal<'_>) -> Rejection {
        self.count_rejected(refusal.reason);
        self.describe(refusal)
    }

    /// Puts the limit's name to a refusal, and counts nothing.
    pub(crate) fn describe(&self, refusal: Refusal<'_>) -> Rejection {
        let reason = refusal.reason;
        let label = self.label();
        // The user's status and message are for "you are over the limit". These say something else.
        let own = !matches!(
            reason,
            Reason::Blocked
                | Reason::BodyTimeout
                | Reason::CostExceedsBurst
                | Reason::MalformedBody
                | Reason::MissingKey
                | Reason::StoreUnavailable
        );
        let mut message = String::with_capacity(96);
        match &label.message {
            Some(chosen) if own => message.push_str(chosen),
            _ => {
                message.extend(["limit \"", &label.name, "\" "]);
                write!(message, "{}", refusal.detail).unwrap_or(());
            }
        }
        Rejection::from(Details {
            reason,
            status: label.status.filter(|_| own),
            limit: label.name.clone(),
            message,
            retry_after: refusal.retry_after,
            is_charged: false,
            level: refusal.level,
        })
    }

    /// Counts a waiter whose number is bounded elsewhere.
    pub(crate) fn queue(self: &Arc<Self>) -> Queued {
        self.tallies.queued.fetch_add(1, Relaxed);
        self.tallies.delayed.fetch_add(1, Relaxed);
        Queued {
            counters: self.clone(),
            since: self.clock.now(),
        }
    }

    pub(crate) fn stats(&self) -> Stats {
        self.note_if_quiet();
        let tallies = &self.tallies;
        let by_reason = tallies.rejected.each_ref().map(|count| count.load(Relaxed));
        Stats {
            admitted: self.admitted.get(),
            rejected: by_reason.iter().sum(),
            would_reject: tallies.would_reject.load(Relaxed),
            delayed: tallies.delayed.load(Relaxed),
            wait_time: Duration::from_micros(tallies.waited_micros.load(Relaxed)),
            bytes: tallies.bytes.load(Relaxed),
            keyless: tallies.keyless.load(Relaxed),
            beyond_max_keys: tallies.beyond_max_keys.load(Relaxed),
            queued: tallies.queued.load(Relaxed),
            watch: self.watches(),
            by_reason,
            waits: tallies.waits.each_ref().map(|count| count.load(Relaxed)),
            ..Stats::default()
        }
    }

    fn note_refusal(&self, reason: Reason) {
        self.tallies.last_refusal.store(self.clock.now(), Relaxed);
        if !self.refusing.load(Relaxed) && !self.refusing.swap(true, Relaxed) {
            let (limit, watch) = (self.label().name.clone(), self.watches());
            tracing::warn!(%limit, %reason, watch, "limit started refusing");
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
#[derive(Debug)]
pub(crate) struct Queued {
    counters: Arc<Counters>,
    since: Nanos,
}

/// The emergency block has ended a wait.
pub(crate) struct Blocked;

impl Queued {
    /// Waits for `event`, unless the emergency block comes first.
    pub(crate) async fn until<T>(&self, event: impl Future<Output = T>) -> Result<T, Blocked> {
        match select(pin!(self.counters.switch.until_on()), pin!(event)).await {
            Either::Left(_) => Err(Blocked),
            Either::Right((value, _)) => Ok(value),
        }
    }

    pub(crate) fn counters(&self) -> &Arc<Counters> {
        &self.counters
    }

    fn waited(&self) -> Nanos {
        self.counters.clock.now().saturating_sub(self.since)
    }
}

impl Drop for Queued {
    fn drop(&mut self) {
        let tallies = &self.counters.tallies;
        tallies.queued.fetch_sub(1, Relaxed);
        let waited = self.waited();
        tallies.waited_micros.fetch_add(waited / 1_000, Relaxed);
        let step = WAIT_BOUNDS.partition_point(|(bound, _)| *bound < Duration::from_nanos(waited));
        tallies.waits[step].fetch_add(1, Relaxed);
    }
}
