//! One turn of the fair queue: a request ends, the next gets its slot, and a new one lines up.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::task::yield_now;
use tower_weir::ConcurrencyLimiter;
use tower_weir_benches::report::{median, ratio};

const TURNS: u64 = 100_000;

pub fn run() {
    let rounds = [(); 5].map(|()| [turn(100_000, 10_000), turn(100, 10)]);
    let of = |at: usize| median(rounds.iter().map(|round| round[at]));
    let what = "a turn among 100,000 waiters of 10,000 keys";
    ratio(what, "ns", of(0), ("among 100 of 10", of(1)), 3.0);
}

/// Nanoseconds, with the waking of the waiter's task.
fn turn(waiters: usize, keys: usize) -> f64 {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().build().unwrap().block_on(async {
        let limiter = ConcurrencyLimiter::new(1).queue(waiters, Duration::from_secs(3_600));
        let (first, turns) = (limiter.acquire(1).await, Arc::new(AtomicU64::new(0)));
        let (done, mut ended) = tokio::sync::mpsc::unbounded_channel();
        for waiter in 0..waiters {
            let (limiter, turns, done) = (limiter.clone(), turns.clone(), done.clone());
            tokio::spawn(async move {
                loop {
                    drop(limiter.acquire_for(&(waiter % keys), 1).await.unwrap());
                    if turns.fetch_add(1, Relaxed).is_multiple_of(TURNS) {
                        done.send(Instant::now()).ok();
                    }
                }
            });
            yield_now().await;
        }
        assert_eq!(limiter.handle().stats().queued, waiters as u64);
        drop(first);
        let (start, end) = (ended.recv().await.unwrap(), ended.recv().await.unwrap());
        (end - start).as_nanos() as f64 / TURNS as f64
    })
}
