//! A counter that every request adds to, split so that threads do not share a cache line.
//!
//! The first threads each own a stripe of every counter, and add with a plain load and store,
//! which is several times cheaper than an atomic addition. Further threads share the last stripes.

use std::cell::Cell;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

const OWNED: usize = 16;
const STRIPES: usize = OWNED + 4;
const NONE_YET: usize = usize::MAX;

/// A bit for each stripe that a living thread owns.
static TAKEN: AtomicU32 = AtomicU32::new(0);

thread_local! {
    static STRIPE: Cell<usize> = const { Cell::new(NONE_YET) };
    static OWNERSHIP: Ownership = const { Ownership };
}

#[derive(Debug, Default)]
pub(crate) struct StripedCount([Stripe; STRIPES]);

#[derive(Debug, Default)]
#[repr(align(64))]
struct Stripe(AtomicU64);

impl StripedCount {
    #[inline]
    pub(crate) fn increment(&self) {
        match self.0[..OWNED].get(STRIPE.get()) {
            Some(Stripe(own)) => own.store(own.load(Relaxed) + 1, Relaxed),
            None => self.increment_shared(),
        }
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.iter().map(|stripe| stripe.0.load(Relaxed)).sum()
    }

    #[cold]
    fn increment_shared(&self) {
        if STRIPE.get() == NONE_YET {
            STRIPE.set(choose_stripe());
        }
        self.0[STRIPE.get()].0.fetch_add(1, Relaxed);
    }
}

#[cold]
fn choose_stripe() -> usize {
    static SHARERS: AtomicUsize = AtomicUsize::new(0);
    let first_free = |taken: u32| taken.trailing_ones() as usize;
    let take = |taken| (first_free(taken) < OWNED).then(|| taken | 1 << first_free(taken));
    // A thread that is ending could not give a stripe back.
    let can_own = OWNERSHIP.try_with(|_| ()).is_ok();
    match can_own.then(|| TAKEN.fetch_update(AcqRel, Acquire, take)) {
        Some(Ok(taken)) => first_free(taken),
        _ => OWNED + SHARERS.fetch_add(1, Relaxed) % (STRIPES - OWNED),
    }
}

/// Frees the thread's stripe when it ends. The next owner then sees all that it has stored.
struct Ownership;

impl Drop for Ownership {
    fn drop(&mut self) {
        if let stripe @ ..OWNED = STRIPE.replace(OWNED) {
            TAKEN.fetch_and(!(1 << stripe), Release);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn no_count_is_lost_with_more_threads_than_stripes_or_as_threads_come_and_go() {
        const THREADS: usize = 2 * STRIPES;
        let (counter, all_alive) = (StripedCount::default(), Barrier::new(THREADS));
        let count = || {
            counter.increment();
            all_alive.wait();
            (1..10_000).for_each(|_| counter.increment());
        };
        for _ in 0..3 {
            std::thread::scope(|scope| (0..THREADS).for_each(|_| drop(scope.spawn(count))));
        }
        assert_eq!(counter.get(), 3 * THREADS as u64 * 10_000);
    }
}
