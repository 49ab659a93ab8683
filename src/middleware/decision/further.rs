//! What a request takes beyond the little that its future has room for.
//!
//! It goes into a buffer that the thread reuses, so that the number of limits costs an admitted
//! request no allocation.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::thread::LocalKey;

/// The buffers that each thread keeps, and the longest that is worth keeping.
const MAX_SPARES: usize = 64;
const MAX_SPARE_ITEMS: usize = 64;

/// Boxed, so that a list with no use for one stays small.
type Buffer<T> = Box<Vec<T>>;
pub(super) type Spares<T> = RefCell<Vec<Buffer<T>>>;

pub(super) trait Item: Sized + 'static {
    fn spares() -> &'static LocalKey<Spares<Self>>;
}

pub(super) struct Further<T: Item>(Option<Buffer<T>>);

impl<T: Item> Further<T> {
    pub(super) const UNUSED: Self = Self(None);

    #[inline(always)]
    pub(super) fn is_unused(&self) -> bool {
        self.0.is_none()
    }

    #[inline(always)]
    pub(super) fn push(&mut self, item: T) -> &mut T {
        let buffer = self.0.get_or_insert_with(Self::spare);
        buffer.push(item);
        buffer.last_mut().expect("it was just pushed")
    }

    #[inline(never)]
    fn spare() -> Buffer<T> {
        let spare = T::spares().try_with(|spares| spares.borrow_mut().pop());
        spare.ok().flatten().unwrap_or_default()
    }

    #[inline(never)]
    fn clear(&mut self) {
        let Some(mut buffer) = self.0.take() else {
            return;
        };
        buffer.clear();
        let keep = |spares: &Spares<T>| {
            let mut spares = spares.borrow_mut();
            if spares.len() < MAX_SPARES && buffer.capacity() <= MAX_SPARE_ITEMS {
                spares.push(buffer);
            }
        };
        T::spares().try_with(keep).ok();
    }
}

impl<T: Item> Default for Further<T> {
    #[inline(always)]
    fn default() -> Self {
        Self::UNUSED
    }
}

impl<T: Item> Deref for Further<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        self.0.as_deref().map_or(&[], Vec::as_slice)
    }
}

impl<T: Item> DerefMut for Further<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        self.0.as_deref_mut().map_or(&mut [], Vec::as_mut_slice)
    }
}

impl<T: Item> Drop for Further<T> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.0.is_some() {
            self.clear();
        }
    }
}
