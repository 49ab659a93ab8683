//! A request's body that fails when its client stops sending.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::Either;
use hyper::body::Incoming;
use tokio::time::{Sleep, sleep};
use tower::BoxError;

use super::activity::OpenBody;
use super::http2::Upload;

/// That of HTTP/1, or of HTTP/2.
pub type Source = Either<Incoming, Box<Upload>>;

/// It lies outside the policy, so the time that a limit holds a body back does not count.
pub struct Watched {
    body: Source,
    open: Option<OpenBody>,
    patience: Duration,
    /// Boxed, since every request is moved several times and few bodies ever wait.
    deadline: Option<Pin<Box<Sleep>>>,
}

impl Watched {
    pub fn new(body: Source, open: Option<OpenBody>, patience: Duration) -> Self {
        Self {
            body,
            open,
            patience,
            deadline: None,
        }
    }
}

impl Body for Watched {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = &mut *self;
        if let Poll::Ready(frame) = Pin::new(&mut this.body).poll_frame(cx) {
            this.deadline = None;
            let has_ended = frame.is_none() || this.body.is_end_stream();
            this.open
                .take_if(|_| has_ended)
                .into_iter()
                .for_each(OpenBody::close);
            return Poll::Ready(frame);
        }
        let deadline = this
            .deadline
            .get_or_insert_with(|| Box::pin(sleep(this.patience)));
        ready!(deadline.as_mut().poll(cx));
        Poll::Ready(Some(Err("the client stopped sending its body".into())))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
