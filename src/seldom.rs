//! Keeps what seldom happens out of the way of the usual request.

use std::mem::{ManuallyDrop, take};
use std::ops::{Deref, DerefMut};

use smallvec::{Array, SmallVec};

/// Gives `test` back, and tells the compiler that it seldom holds. After a few even chances, the
/// compiler takes the usual path for a rare one, and stops inlining there.
#[inline(always)]
pub(crate) fn seldom(test: bool) -> bool {
    #[cold]
    #[inline(always)]
    fn cold() {}

    if test {
        cold();
    }
    test
}

/// A value that the usual request leaves empty. Dropping it then costs a test, where the compiler
/// would otherwise make a call, several times in each layer.
#[derive(Default)]
pub(crate) struct Seldom<T: Ownership>(ManuallyDrop<T>);

pub(crate) trait Ownership: Default {
    /// True only if dropping it would do nothing.
    fn owns_nothing(&self) -> bool;
}

impl<T> Ownership for Option<T> {
    #[inline(always)]
    fn owns_nothing(&self) -> bool {
        self.is_none()
    }
}

impl<A: Array<Item: Copy>> Ownership for SmallVec<A> {
    #[inline(always)]
    fn owns_nothing(&self) -> bool {
        !self.spilled()
    }
}

impl<T: Ownership> Seldom<T> {
    #[inline(always)]
    pub(crate) fn new(value: T) -> Self {
        Self(ManuallyDrop::new(value))
    }
}

impl<T: Ownership> Deref for Seldom<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: Ownership> DerefMut for Seldom<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

impl<T: Ownership> Drop for Seldom<T> {
    #[inline(always)]
    fn drop(&mut self) {
        #[cold]
        #[inline(never)]
        fn discard<T>(value: T) {
            drop(value);
        }

        if !self.0.owns_nothing() {
            discard(take(&mut *self.0));
        }
    }
}
