//! Reads off the body of a refused HTTP/1 request.
//!
//! Many clients write the whole body before they read. If the server closed on unread bytes, they
//! would see a connection reset instead of the refusal.

use std::future::poll_fn;
use std::pin::Pin;
use std::time::Duration;

use bytes::Bytes;
use http::header::EXPECT;
use http::{Request, Version};
use http_body::Body;

use super::Pinned;

const MAX_BYTES: usize = 32 << 20;
const MAX_TIME: Duration = Duration::from_secs(5);

/// How to get rid of a body, if that is needed.
pub(crate) struct Drain<B> {
    /// Runs [`discard`] in the background. `None` on HTTP/2, which resets only the one stream.
    pub spawn: Option<fn(Pinned<B>)>,
    /// The client sends nothing until it is asked, and reading would ask it.
    pub expects_continue: bool,
}

impl<B: Body<Data = Bytes> + Send + 'static> Drain<B> {
    pub(crate) fn of(request: &Request<B>) -> Self {
        let spawn: fn(Pinned<B>) = |body| {
            if let Ok(runtime) = tokio::runtime::Handle::try_current() {
                runtime.spawn(discard(body));
            }
        };
        Self {
            spawn: (request.version() <= Version::HTTP_11).then_some(spawn),
            expects_continue: !request.body().is_end_stream()
                && request.headers().contains_key(EXPECT),
        }
    }
}

impl<B> Drain<B> {
    pub(crate) fn once_reading(mut self) -> Self {
        self.expects_continue = false;
        self
    }

    pub(crate) fn start(self, body: impl FnOnce() -> Pinned<B>) {
        if let (Some(spawn), false) = (self.spawn, self.expects_continue) {
            spawn(body());
        }
    }
}

pub(crate) async fn discard<B: Body<Data = Bytes>>(mut body: Pinned<B>) {
    let read = async {
        let mut bytes = 0;
        while bytes < MAX_BYTES {
            let frame = poll_fn(|cx| Pin::new(&mut body).poll_frame(cx).map(|frame| frame?.ok()));
            let Some(frame) = frame.await else { break };
            bytes += frame.data_ref().map_or(0, Bytes::len).max(1);
            tokio::task::coop::consume_budget().await;
        }
    };
    tokio::time::timeout(MAX_TIME, read).await.ok();
}

impl<B> Clone for Drain<B> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<B> Copy for Drain<B> {}
