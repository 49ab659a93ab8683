//! A counter that every request adds to, split so that threads seldom share a cache line.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

const STRIPES: usize = 16;

static THREADS: AtomicUsize = AtomicUsize::new(0);

thread_local!(static STRIPE: usize = THREADS.fetch_add(1, Relaxed));

#[derive(Debug, Default)]
pub(super) struct StripedCount([Stripe; STRIPES]);

#[derive(Debug, Default)]
#[repr(align(64))]
struct Stripe(AtomicU64);

impl StripedCount {
    #[inline]
    pub(super) fn increment(&self) {
        self.0[STRIPE.with(|stripe| stripe % STRIPES)]
            .0
            .fetch_add(1, Relaxed);
    }

    pub(super) fn get(&self) -> u64 {
        self.0.iter().map(|stripe| stripe.0.load(Relaxed)).sum()
    }
}
