//! The locks of the limiters, which loom replaces to check the shipped code.

use std::sync::PoisonError;

#[cfg(weir_loom)]
use loom::sync::{Mutex, MutexGuard};
#[cfg(not(weir_loom))]
use std::sync::{Mutex, MutexGuard};

/// Starts a cache line, and shares none with its neighbours.
#[repr(align(64))]
pub(super) struct Aligned<T>(pub T);

/// A mutex that ignores poisoning: permits are released while a panicking request unwinds.
#[derive(Debug, Default)]
pub(crate) struct Lock<T>(Mutex<T>);

impl<T> Lock<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(weir_loom)]
pub(super) use Lock as QuickLock;
#[cfg(not(weir_loom))]
pub(super) use quick::QuickLock;

#[cfg(not(weir_loom))]
mod quick {
    use std::time::Duration;
    use std::{hint, thread};

    use spin::mutex::{SpinMutex, SpinMutexGuard};

    const SPINS: u32 = 7;
    const YIELDS: u32 = 20;
    const NAP: Duration = Duration::from_micros(50);

    /// A lock for a few nanoseconds of work on every request. It takes one atomic operation where
    /// a mutex takes two, because it wakes no one: a thread that finds it held tries again.
    #[derive(Debug)]
    pub(crate) struct QuickLock<T>(SpinMutex<T>);

    impl<T> QuickLock<T> {
        pub(crate) fn new(value: T) -> Self {
            Self(SpinMutex::new(value))
        }

        #[inline]
        pub(crate) fn lock(&self) -> SpinMutexGuard<'_, T> {
            self.0.try_lock().unwrap_or_else(|| self.wait())
        }

        /// Ends in sleeping, so that a holder which has lost its core can get it back.
        #[cold]
        fn wait(&self) -> SpinMutexGuard<'_, T> {
            let mut attempts = 0;
            loop {
                match attempts {
                    ..SPINS => (0..1 << attempts).for_each(|_| hint::spin_loop()),
                    SPINS..YIELDS => thread::yield_now(),
                    YIELDS.. => thread::sleep(NAP),
                }
                attempts = attempts.saturating_add(1);
                if !self.0.is_locked()
                    && let Some(guard) = self.0.try_lock()
                {
                    return guard;
                }
            }
        }
    }
}
