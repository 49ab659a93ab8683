//! The memory that a policy takes to decide: for a body that it keeps, and for its own state.
//!
//! Counting a plain body as it comes may hold 8 KiB, and 8 bytes for each byte so far, with no reservation. A decision
//! may hold 64 KiB. Kept bodies of up to 64 KiB have 64 MiB in the process, and beyond that are treated as large.

use std::sync::Arc;
use std::time::Duration;

use super::MemoryLimit;
use super::limit::refusal;
use crate::algorithm::{Flow, Reservation, nanos};
use crate::limits::Answer;
use crate::middleware::body::SmallShare;
use crate::request::BodyLength;

/// An admission up to this size is part of what any request costs.
const SMALL_ADMISSION: u64 = 64 << 10;

impl MemoryLimit {
    /// For a body that is kept whole. A small one needs no reservation while there are few such.
    pub(crate) fn ask_to_keep(
        self: &Arc<Self>,
        length: BodyLength,
        flow: impl Fn() -> Flow,
    ) -> Answer {
        // All that comes is kept, so a claim that nothing will come is not taken on trust.
        let length = match length {
            BodyLength::Declared(0) => BodyLength::Unknown,
            length => length,
        };
        let mut share = SmallShare::default();
        match (self.ask(length, &flow), length.bytes()) {
            (Answer::Pass, Some(bytes @ 1..)) => match share.add(bytes) {
                true => Answer::guard(share),
                false => self.ask(BodyLength::Unknown, flow),
            },
            (answer, _) => answer,
        }
    }

    pub(crate) fn try_reserve(self: &Arc<Self>, bytes: u64) -> Option<Reservation> {
        self.start();
        self.budget.try_reserve(bytes, false)
    }

    /// For a job, which only by running lets its body's memory come free. There are few at once.
    pub(crate) fn reserve_anyway(&self, bytes: u64) -> Option<Reservation> {
        self.budget.try_reserve(bytes, true)
    }

    /// For a request that has taken from thousands of limits or keys, whatever its own size.
    #[inline]
    pub(crate) fn ask_for_admission(self: &Arc<Self>, bytes: u64) -> Option<Answer> {
        (bytes > SMALL_ADMISSION).then(|| match self.try_reserve(bytes) {
            Some(reservation) => Answer::guard(reservation),
            None => Answer::Refuse(refusal(
                &self.counters,
                "this request reaches too many indexes",
            )),
        })
    }

    pub(crate) fn reserved(&self) -> u64 {
        self.budget.gauges().reserved
    }

    pub(crate) fn set_trickle_pause(&self, pause: Duration) {
        self.budget.set_trickle_pause(nanos(pause));
    }

    pub(crate) fn postpone_trickle(&self) {
        self.budget.postpone_trickle(self.counters.clock.now());
    }

    pub(crate) fn has_held(&self) -> bool {
        let stats = self.counters.stats();
        stats.delayed > 0 || stats.rejected > 0
    }
}
