//! Reads off an upload that was answered before it had all come.

use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use http::header::EXPECT;
use http_body::{Body as _, Frame, SizeHint};
use tower::BoxError;
use tower_weir::service::drain_body;

use super::Body;

/// Above the 100 MB that search engines take by default.
const MAX_BYTES: u64 = 128 << 20;
const MAX_TIME: Duration = Duration::from_secs(30);

/// A body that is read off if it is dropped before its end.
pub struct Upload {
    body: Body,
    has_ended: bool,
}

impl Upload {
    pub fn new(body: Body) -> Self {
        let has_ended = false;
        Self { body, has_ended }
    }

    pub fn body(&self) -> &Body {
        &self.body
    }

    pub fn into_inner(mut self) -> Body {
        mem::take(&mut self.body)
    }
}

/// For a request that the gateway answers itself.
pub fn discard(request: Request<Body>) {
    // Such a client sends nothing until it is asked, and reading would ask it.
    if !request.headers().contains_key(EXPECT) {
        drop(Upload::new(request.into_body()));
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if !self.has_ended
            && !self.body.is_end_stream()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(drain_body(mem::take(&mut self.body), MAX_BYTES, MAX_TIME));
        }
    }
}

impl http_body::Body for Upload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        self.has_ended = !matches!(frame, Some(Ok(_)));
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
