//! The one lock of the algorithms: an ordinary mutex, for which loom has a model.
//!
//! It is `parking_lot`'s. std's costs the same alone, and three times as much when two threads
//! want one bucket.

/// Starts a cache line, and shares none with its neighbours.
#[repr(align(64))]
pub(super) struct Aligned<T>(pub T);

/// It knows no poisoning, which suits: permits are released while a panicking request unwinds.
#[cfg(not(weir_loom))]
pub(crate) type Lock<T> = parking_lot::Mutex<T>;

#[cfg(weir_loom)]
#[derive(Debug, Default)]
pub(crate) struct Lock<T>(loom::sync::Mutex<T>);

#[cfg(weir_loom)]
impl<T> Lock<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> loom::sync::MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }
}
