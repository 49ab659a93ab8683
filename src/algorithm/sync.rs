//! The one lock of the algorithms: std's mutex, for which loom has a model.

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

    #[inline(always)]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
