//! Watches over a body that has memory reserved: it must keep coming, and may need more.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::{Instant, Sleep};

use super::MemorySettings;
use super::limit::{hold_deadline, on_timeout};
use crate::algorithm::{Reservation, deadline_after};
use crate::middleware::body::BodyRule;
use crate::middleware::options::{Counters, Deadline, Refusal};
use crate::rejection::{Reason, Rejection};

/// The bytes that must arrive within each `body_timeout`. A byte at a time is a stall too.
const PROGRESS: u64 = 16 << 10;

/// An upload is slow once it has kept us waiting this much longer than its bytes have earned.
const SLOW: Duration = Duration::from_millis(500);
/// What all the bytes of a declared length earn together, though each at least a microsecond.
const WHOLE_UPLOAD: Duration = Duration::from_secs(300);
/// The most that it can earn ahead, against a hiccup.
const MAX_AHEAD: Duration = Duration::from_secs(10);

type Growing = BoxFuture<'static, Result<(), Refusal>>;

pub(crate) struct MemoryRule {
    counters: Arc<Counters>,
    /// The response keeps it too.
    pub reservation: Arc<Reservation>,
    settings: MemorySettings,
    /// The bytes of the body so far.
    seen: u64,
    /// How much longer it may keep us waiting; `None` once it is slow.
    until_slow: Option<Duration>,
    earned_per_byte: Duration,
    growing: Option<Growing>,
    /// The time that the client has left to reach `next_mark`. It runs only while we wait for it.
    patience: Duration,
    next_mark: u64,
    /// Since when we wait for the client.
    idle: Option<(Instant, Pin<Box<Sleep>>)>,
}

impl MemoryRule {
    pub(super) fn new(
        counters: Arc<Counters>,
        reservation: Reservation,
        settings: MemorySettings,
        declared: u64,
    ) -> Self {
        let earned = WHOLE_UPLOAD.div_f64(declared.max(1) as f64);
        Self {
            counters,
            reservation: Arc::new(reservation),
            settings,
            seen: 0,
            until_slow: Some(SLOW),
            earned_per_byte: earned.max(Duration::from_micros(1)),
            growing: None,
            patience: settings.body_timeout,
            next_mark: PROGRESS,
            idle: None,
        }
    }

    fn note_progress(&mut self, len: u64) {
        self.seen = self.seen.saturating_add(len);
        let waited = self
            .idle
            .take()
            .map_or(Duration::ZERO, |(since, _)| since.elapsed());
        self.patience = self.patience.saturating_sub(waited);
        if let Some(left) = self.until_slow {
            let earned = self
                .earned_per_byte
                .saturating_mul(len.try_into().unwrap_or(u32::MAX));
            self.until_slow =
                (waited < left).then(|| (left - waited).saturating_add(earned).min(MAX_AHEAD));
            if self.until_slow.is_none() {
                self.reservation.mark_slow(self.needed());
            }
        }
        if self.seen >= self.next_mark {
            self.next_mark = self.seen.saturating_add(PROGRESS);
            self.patience = self.settings.body_timeout;
        }
    }

    fn needed(&self) -> u64 {
        self.settings.reservation_for(self.seen)
    }

    fn wait_to_grow(&self, needed: u64) -> Growing {
        let (reservation, settings) = (self.reservation.clone(), self.settings);
        let (counters, until) = (self.counters.clone(), hold_deadline(&settings));
        Box::pin(async move {
            let grow = |cx: &mut Context<'_>| reservation.poll_cover(needed, false, cx);
            if counters
                .wait(until, Deadline::default(), grow)
                .await?
                .is_none()
            {
                on_timeout(&counters, &settings)?;
                poll_fn(|cx| reservation.poll_cover(needed, true, cx)).await;
            }
            Ok(())
        })
    }
}

impl BodyRule for MemoryRule {
    fn poll_chunk(&mut self, len: u64, cx: &mut Context<'_>) -> Poll<Result<(), Rejection>> {
        if self.growing.is_none() {
            self.note_progress(len);
            let needed = self.needed();
            let covered = self
                .reservation
                .poll_cover(needed, self.counters.watches(), cx);
            self.growing = covered.is_pending().then(|| self.wait_to_grow(needed));
        }
        let Some(growing) = &mut self.growing else {
            return Poll::Ready(Ok(()));
        };
        let grown = ready!(growing.as_mut().poll(cx));
        self.growing = None;
        Poll::Ready(grown.or_else(Refusal::enforce))
    }

    fn paused(&mut self) {
        self.note_progress(0);
    }

    fn poll_idle(&mut self, cx: &mut Context<'_>) -> Poll<Rejection> {
        let next = self.patience.min(self.until_slow.unwrap_or(Duration::MAX));
        let sleep = || {
            (
                Instant::now(),
                Box::pin(tokio::time::sleep_until(deadline_after(next))),
            )
        };
        ready!(self.idle.get_or_insert_with(sleep).1.as_mut().poll(cx));
        self.note_progress(0);
        if !self.patience.is_zero() {
            return self.poll_idle(cx);
        }
        let timeout = self.settings.body_timeout;
        let detail = format_args!("got less than {PROGRESS} bytes of the body in {timeout:?}");
        if let Err(rejection) = Refusal::new(&self.counters, Reason::BodyTimeout, detail).enforce()
        {
            return Poll::Ready(rejection);
        }
        // It only watches: once is enough to count.
        (self.idle, self.patience, self.next_mark) = (None, Duration::MAX, u64::MAX);
        Poll::Pending
    }
}

impl Drop for MemoryRule {
    fn drop(&mut self) {
        self.reservation.mark_arrived();
    }
}
