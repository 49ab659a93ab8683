//! When refused requests should come back.
//!
//! If all are told the same time, they come back as one wave and most are refused again. So each
//! is given the next free instant after the queue, at the pace at which the queue moves.

use super::Queue;
use crate::algorithm::{Nanos, OVERLOAD};

/// Retries come a little more slowly than the queue moves, which leaves room for others.
const SLACK: f64 = 1.15;
/// The latest instant, in `max_wait`s. Clients that do not obey would otherwise push it out
/// without end, so from there it starts over.
const HORIZON: u64 = 12;
/// The turns that the pace mostly rests on.
const MEMORY: f64 = 256.0;

#[derive(Debug, Default)]
pub(super) struct Retries {
    /// The time for which the queue has had waiters, and the turns given in it.
    busy: f32,
    turns: f32,
    busy_since: Nanos,
    formed: Nanos,
    last_refusal: Option<Nanos>,
    last_instant: Nanos,
}

impl Retries {
    pub(super) fn queue_formed(&mut self, now: Nanos) {
        (self.formed, self.busy_since) = (now, now);
    }

    pub(super) fn is_overloaded(&self, has_waiters: bool, now: Nanos) -> bool {
        let is_recent = |time: Nanos| now.saturating_sub(time) < OVERLOAD;
        (has_waiters && !is_recent(self.formed)) || self.last_refusal.is_some_and(is_recent)
    }

    pub(super) fn turn_given(&mut self, now: Nanos) {
        let kept = 1.0 - 1.0 / MEMORY as f32;
        self.busy = self.busy * kept + now.saturating_sub(self.busy_since) as f32;
        (self.turns, self.busy_since) = (self.turns * kept + 1.0, now);
    }

    /// The wait for the next refused request, behind `waiting` others on `limit` slots.
    pub(super) fn next(&mut self, queue: &Queue, waiting: usize, limit: u64, now: Nanos) -> Nanos {
        let pace = match f64::from(self.turns) >= (limit as f64).clamp(2.0, MEMORY / 2.0) - 1.0 {
            true => f64::from(self.busy / self.turns),
            // The pace that the settings expect.
            false => queue.max_wait as f64 / queue.len.max(1) as f64,
        };
        let step = (pace * SLACK) as Nanos;
        let waiters = step
            .saturating_mul(waiting.max(1) as u64)
            .min(queue.max_wait);
        let is_new_wave = now.saturating_sub(self.last_refusal.unwrap_or(0)) > queue.max_wait;
        let promised = self.last_instant.saturating_sub(now).saturating_add(step);
        let wait = match is_new_wave || promised > queue.max_wait.saturating_mul(HORIZON) {
            true => waiters,
            false => waiters.max(promised),
        };
        (self.last_refusal, self.last_instant) = (Some(now), now.saturating_add(wait));
        wait
    }
}
