//! A body in a box that its thread reuses.
//!
//! A body can be polled only once it is pinned, and cannot be moved on afterwards. So it takes a box
//! even to learn that a small body is all there, which the usual request must not pay for.

use std::any::Any;
use std::cell::RefCell;
use std::pin::Pin;
use std::task::{Context, Poll};

use http_body::{Body, Frame, SizeHint};

thread_local! {
    /// An `Option<Pinned<B>>` for each type of body.
    static SPARES: RefCell<Vec<Box<dyn Any>>> = const { RefCell::new(Vec::new()) };
}

pub(crate) struct Pinned<B>(Pin<Box<Option<B>>>);

impl<B> Pinned<B> {
    pub(super) fn new(body: B) -> Self {
        Self(Box::pin(Some(body)))
    }
}

impl<B: 'static> Pinned<B> {
    pub(super) fn in_spare_box(body: B) -> Self {
        let Some(mut spare) = Self::with_spare(Option::take).flatten() else {
            return Self::new(body);
        };
        spare.0.set(Some(body));
        spare
    }

    /// Drops the body, and keeps its box.
    pub(super) fn recycle(mut self) {
        self.0.set(None);
        Self::with_spare(|spare| *spare = Some(self));
    }

    fn with_spare<T>(visit: impl FnOnce(&mut Option<Self>) -> T) -> Option<T> {
        let find = |spares: &RefCell<Vec<Box<dyn Any>>>| {
            let mut spares = spares.borrow_mut();
            if !spares.iter().any(|spare| spare.is::<Option<Self>>()) {
                spares.push(Box::new(None::<Self>));
            }
            spares
                .iter_mut()
                .find_map(|it| it.downcast_mut())
                .map(visit)
        };
        SPARES.try_with(find).ok()?
    }
}

impl<B: Body> Body for Pinned<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let body = self.0.as_mut().as_pin_mut();
        body.map_or(Poll::Ready(None), |body| body.poll_frame(cx))
    }

    fn is_end_stream(&self) -> bool {
        Option::as_ref(&self.0).is_none_or(B::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        Option::as_ref(&self.0).map_or(SizeHint::with_exact(0), B::size_hint)
    }
}
