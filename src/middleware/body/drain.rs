//! Reads off the body of a refused HTTP/1 request.

use std::future::poll_fn;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use http::header::EXPECT;
use http::{Request, Version};
use http_body::Body;
use tokio::time::timeout;

use super::Pinned;

const MAX_PAUSE: Duration = Duration::from_secs(5);

/// Reads and drops an unwanted upload: at most `max_bytes`, for at most `max_time`, and until the
/// client pauses for 5 seconds.
///
/// Many HTTP/1 clients write the whole body before they read. If the server closed on unread bytes,
/// they would see a connection reset instead of the answer. The layers do this for their own
/// refusals. Spawn it where your handler answers early.
pub async fn drain_body(body: impl Body<Data = Bytes>, max_bytes: u64, max_time: Duration) {
    let read = async {
        let (mut body, mut bytes) = (pin!(body), 0);
        while bytes < max_bytes {
            let frame = poll_fn(|cx| body.as_mut().poll_frame(cx).map(|frame| frame?.ok()));
            let Ok(Some(frame)) = timeout(MAX_PAUSE, frame).await else {
                break;
            };
            bytes += frame.data_ref().map_or(0, Bytes::len).max(1) as u64;
            tokio::task::coop::consume_budget().await;
        }
    };
    timeout(max_time, read).await.ok();
}

/// How to get rid of a refused body, if that is needed.
pub(crate) struct Drain<B> {
    /// Runs [`Drain::run`] in the background. `None` on HTTP/2, which resets only the one stream.
    pub spawn: Option<fn(Pinned<B>)>,
    /// The client sends nothing until it is asked, and reading would ask it.
    pub expects_continue: bool,
}

impl<B: Body<Data = Bytes> + Send + 'static> Drain<B> {
    pub(crate) fn of(request: &Request<B>) -> Self {
        let spawn: fn(Pinned<B>) = |body| {
            if let Ok(runtime) = tokio::runtime::Handle::try_current() {
                runtime.spawn(Self::run(body));
            }
        };
        Self {
            spawn: (request.version() <= Version::HTTP_11).then_some(spawn),
            expects_continue: !request.body().is_end_stream()
                && request.headers().contains_key(EXPECT),
        }
    }
}

impl<B: Body<Data = Bytes>> Drain<B> {
    pub(crate) fn run(body: Pinned<B>) -> impl Future<Output = ()> {
        drain_body(body, 32 << 20, Duration::from_secs(5))
    }

    pub(crate) fn start(self, body: impl FnOnce() -> Pinned<B>) {
        if let (Some(spawn), false) = (self.spawn, self.expects_continue) {
            spawn(body());
        }
    }
}

impl<B> Clone for Drain<B> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<B> Copy for Drain<B> {}
