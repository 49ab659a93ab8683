//! The one lock of the limiters, which loom replaces to check the shipped code.

use std::sync::PoisonError;

#[cfg(weir_loom)]
use loom::sync::{Mutex, MutexGuard};
#[cfg(not(weir_loom))]
use std::sync::{Mutex, MutexGuard};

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
