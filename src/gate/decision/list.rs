//! A short list that lives in a request's future or response.
//!
//! Its first items are inline. Further ones go into a buffer that the thread reuses, so that the
//! number of limits costs an admitted request no allocation.

use std::cell::RefCell;
use std::thread::LocalKey;

use crate::seldom::Seldom;

/// The buffers that each thread keeps, and the longest that is worth keeping.
const MAX_SPARES: usize = 64;
const MAX_SPARE_ITEMS: usize = 64;

/// Boxed, so that a list with no use for one stays small.
type Buffer<T> = Box<Vec<T>>;
pub(super) type Spares<T> = RefCell<Vec<Buffer<T>>>;

pub(super) trait Item: Sized + 'static {
    fn spares() -> &'static LocalKey<Spares<Self>>;
}

/// `A` is `[Seldom<T>; N]`, or a slice where the code is the same for every `N`.
pub(super) struct List<T: Item, A: ?Sized> {
    further: Further<T>,
    inline: A,
}

struct Further<T: Item>(Seldom<Buffer<T>>);

impl<T: Item, const N: usize> Default for List<T, [Seldom<T>; N]> {
    #[inline(always)]
    fn default() -> Self {
        Self {
            further: Further(Seldom::NONE),
            inline: [Seldom::NONE; N],
        }
    }
}

impl<T: Item, A: AsRef<[Seldom<T>]> + AsMut<[Seldom<T>]> + ?Sized> List<T, A> {
    #[inline(always)]
    pub(super) fn push_with(&mut self, item: impl FnOnce() -> T) {
        match self.inline.as_mut().iter_mut().find(|free| free.is_none()) {
            // The place is empty, which `replace` and `forget` tell the compiler.
            Some(free) => std::mem::forget(free.replace(item())),
            None => self.further.push(item()),
        }
    }

    #[inline(always)]
    pub(super) fn for_each(&mut self, mut visit: impl FnMut(&mut T)) {
        for item in self.inline.as_mut() {
            let Some(item) = &mut **item else { return };
            visit(item);
        }
        if let Some(further) = &mut *self.further.0 {
            further.iter_mut().for_each(visit);
        }
    }

    /// The last pass over the items. Those for which `visit` is true have nothing left to drop.
    #[inline(always)]
    pub(super) fn finish(&mut self, mut visit: impl FnMut(&mut T) -> bool) {
        for place in self.inline.as_mut() {
            let Some(item) = &mut **place else { return };
            if visit(item) {
                std::mem::forget(place.take());
            }
        }
        if let Some(further) = &mut *self.further.0 {
            further.iter_mut().for_each(|item| _ = visit(item));
        }
    }

    #[inline(always)]
    pub(super) fn iter(&self) -> impl Iterator<Item = &T> + Clone {
        let further = self.further.0.as_deref().map_or(&[][..], Vec::as_slice);
        self.inline
            .as_ref()
            .iter()
            .map_while(|item| item.as_ref())
            .chain(further)
    }

    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.inline
            .as_ref()
            .first()
            .is_none_or(|item| item.is_none())
            && self.further.0.is_none()
    }
}

impl<T: Item> Further<T> {
    #[cold]
    fn push(&mut self, item: T) {
        let spare = || T::spares().try_with(|spares| spares.borrow_mut().pop());
        let buffer = || spare().ok().flatten().unwrap_or_default();
        self.0.get_or_insert_with(buffer).push(item);
    }

    #[cold]
    fn give_back(&mut self) {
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

impl<T: Item> Drop for Further<T> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.0.is_some() {
            self.give_back();
        }
    }
}
