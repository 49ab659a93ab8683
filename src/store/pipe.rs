//! Bounds the calls in flight, and tells a silent Redis from one that is working through them.
//!
//! Redis answers a connection's calls in order. Time that a call spends behind our own says nothing
//! of Redis, or one request for thousands of buckets would start an outage.

use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout};

/// Enough to keep a distant Redis busy, and few enough that health checks get through.
const WIDTH: usize = 256;
/// Silence is counted in this many looks. A stall of this process, however long, is only one.
const LOOKS: u32 = 4;
/// After this long, answers to other calls no longer excuse the wait.
const LONGEST_EXCUSE: Duration = Duration::from_secs(1);

pub(super) struct Pipe {
    room: Semaphore,
    sent: AtomicU64,
    ended: AtomicU64,
    answered: AtomicU64,
}

/// The right to make one call.
pub(super) struct Room<'a> {
    pipe: &'a Pipe,
    _permit: SemaphorePermit<'a>,
}

impl Pipe {
    pub(super) fn new() -> Self {
        Self {
            room: Semaphore::new(WIDTH),
            sent: AtomicU64::new(0),
            ended: AtomicU64::new(0),
            answered: AtomicU64::new(0),
        }
    }

    /// Waits in order of arrival.
    pub(super) async fn room(&self) -> Room<'_> {
        let _permit = self.room.acquire().await.expect("it is never closed");
        Room {
            pipe: self,
            _permit,
        }
    }
}

impl Room<'_> {
    /// `None` once neither this call nor one ahead of it has been answered for `silence`.
    pub(super) async fn reply<T>(
        self,
        silence: Duration,
        mut call: Pin<&mut impl Future<Output = T>>,
    ) -> Option<T> {
        let (pipe, since) = (self.pipe, Instant::now());
        let ahead = pipe.sent.fetch_add(1, Relaxed) - pipe.ended.load(Relaxed);
        let mut heard = pipe.answered.load(Relaxed);
        // Further answers are from a cluster's other nodes.
        let last_ahead = heard + ahead;
        let (mut reply, mut silent_looks) = (None, 0);
        while reply.is_none() && silent_looks < LOOKS {
            reply = timeout(silence / LOOKS, &mut call).await.ok();
            let before = std::mem::replace(&mut heard, pipe.answered.load(Relaxed).min(last_ahead));
            let is_excused = heard > before && since.elapsed() < LONGEST_EXCUSE;
            silent_looks = if is_excused { 0 } else { silent_looks + 1 };
        }
        pipe.ended.fetch_add(1, Relaxed);
        pipe.answered.fetch_add(reply.is_some().into(), Relaxed);
        reply
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::future::join_all;
    use tokio::time::sleep;

    use super::*;

    const SILENCE: Duration = Duration::from_millis(40);

    /// For calls that start and are answered at these times: when each ended, and if with a reply.
    async fn run(calls: impl IntoIterator<Item = (u64, u64)>) -> Vec<(u128, bool)> {
        let (pipe, start) = (Pipe::new(), Instant::now());
        let call = async |(sent, answered)| {
            sleep(Duration::from_millis(sent)).await;
            let answer = pin!(sleep(Duration::from_millis(answered - sent)));
            let reply = pipe.room().await.reply(SILENCE, answer).await;
            (start.elapsed().as_millis(), reply.is_some())
        };
        join_all(calls.into_iter().map(call)).await
    }

    #[tokio::test(start_paused = true)]
    async fn calls_ahead_excuse_a_wait_for_a_second() {
        let ends = run((1..=60).map(|turn| (0, turn * 25))).await;
        assert!(ends[..40].iter().all(|(_, is_answered)| *is_answered));
        assert!(matches!(ends[59], (1_000..=1_050, false)), "{ends:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn later_calls_do_not_hide_a_silent_node() {
        let others = (1..50).map(|turn| (turn * 5, turn * 5 + 1));
        assert_eq!(
            run([(0, 9_000)].into_iter().chain(others)).await[0],
            (40, false)
        );
    }
}
