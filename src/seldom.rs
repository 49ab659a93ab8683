use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};

/// An `Option` that the usual request leaves empty. Dropping it then costs a test, where the
/// compiler would otherwise make a call, several times in each layer.
pub(crate) struct Seldom<T>(ManuallyDrop<Option<T>>);

impl<T> Seldom<T> {
    pub(crate) const NONE: Self = Self(ManuallyDrop::new(None));

    #[inline(always)]
    pub(crate) fn new(value: Option<T>) -> Self {
        Self(ManuallyDrop::new(value))
    }
}

impl<T> Default for Seldom<T> {
    #[inline(always)]
    fn default() -> Self {
        Self::NONE
    }
}

impl<T> Deref for Seldom<T> {
    type Target = Option<T>;

    #[inline(always)]
    fn deref(&self) -> &Option<T> {
        &self.0
    }
}

impl<T> DerefMut for Seldom<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Option<T> {
        &mut self.0
    }
}

impl<T> Drop for Seldom<T> {
    #[inline(always)]
    fn drop(&mut self) {
        #[cold]
        #[inline(never)]
        fn discard<T>(value: T) {
            drop(value);
        }

        if self.0.is_some() {
            discard(self.0.take());
        }
    }
}
