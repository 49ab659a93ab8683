//! Lends a body to a layer, so that it can be taken back for as long as no one has read it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use parking_lot::Mutex;
use tower::BoxError;

use super::Body;
use super::unwanted::Upload;

pub struct Lender(Arc<Mutex<Option<Body>>>);

pub enum Loan {
    Unread(Lender),
    Reading(Upload),
}

pub fn lend(body: Body) -> (Loan, Lender) {
    let slot = Arc::new(Mutex::new(Some(body)));
    (Loan::Unread(Lender(slot.clone())), Lender(slot))
}

impl Lender {
    pub fn take_back(&self) -> Option<Body> {
        self.0.lock().take()
    }
}

impl Loan {
    fn peek<T>(&self, look: impl FnOnce(&Body) -> T) -> Option<T> {
        match self {
            Self::Unread(lender) => lender.0.lock().as_ref().map(look),
            Self::Reading(upload) => Some(look(upload.body())),
        }
    }
}

impl http_body::Body for Loan {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        loop {
            match &mut *self {
                Self::Reading(body) => return Pin::new(body).poll_frame(cx),
                Self::Unread(lender) => {
                    *self = Self::Reading(Upload::new(lender.take_back().unwrap_or_default()));
                }
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.peek(Body::is_end_stream).unwrap_or(true)
    }

    fn size_hint(&self) -> SizeHint {
        self.peek(Body::size_hint).unwrap_or_default()
    }
}
