//! A request's body that fails when its client stops sending.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use tokio::time::{Sleep, sleep};
use tower::BoxError;

pin_project_lite::pin_project! {
    /// It lies outside the policy, so the time that a limit holds a body back does not count.
    pub struct Watched {
        #[pin]
        body: Incoming,
        patience: Duration,
        #[pin]
        deadline: Option<Sleep>,
    }
}

impl Watched {
    pub fn new(body: Incoming, patience: Duration) -> Self {
        Self {
            body,
            patience,
            deadline: None,
        }
    }
}

impl Body for Watched {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let mut this = self.project();
        if let Poll::Ready(frame) = this.body.poll_frame(cx) {
            this.deadline.set(None);
            return Poll::Ready(frame.map(|frame| Ok(frame?)));
        }
        if this.deadline.is_none() {
            this.deadline.set(Some(sleep(*this.patience)));
        }
        if let Some(deadline) = this.deadline.as_pin_mut() {
            ready!(deadline.poll(cx));
        }
        Poll::Ready(Some(Err("the client stopped sending its body".into())))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
