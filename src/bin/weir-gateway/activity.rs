//! Tells a connection on which nothing happens from one that waits for the gateway.
//!
//! Part of a head, a ping or a TLS handshake is no request.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at};

/// A response this short leaves at once, so its frames need no watching.
const FITS_ANY_BUFFER: usize = 16 << 10;

/// How long a client may do nothing.
#[derive(Clone, Copy)]
pub struct Patience {
    /// With no request under way.
    pub idle: Duration,
    /// In the middle of a body.
    pub stalled: Duration,
}

impl Default for Patience {
    fn default() -> Self {
        Self {
            idle: Duration::from_secs(30),
            stalled: Duration::from_secs(60),
        }
    }
}

/// The requests of one connection.
#[derive(Default)]
pub struct Activity {
    open: AtomicUsize,
    /// Those whose client waits for the gateway. The others wait for their client to read.
    working: AtomicUsize,
    has_moved: AtomicBool,
    /// On HTTP/1: how many have come, and the number of the last while its body has not all come.
    requests: AtomicUsize,
    open_body: AtomicUsize,
}

/// A request's body of which more is to come, as far as its reader has seen.
pub struct OpenBody(Arc<Activity>, usize);

impl OpenBody {
    pub fn close(self) {
        self.0
            .open_body
            .compare_exchange(self.1, 0, Relaxed, Relaxed)
            .ok();
    }
}

impl Activity {
    /// hyper has read the head of an HTTP/1 request.
    pub fn note_head(self: &Arc<Self>, has_body: bool) -> Option<OpenBody> {
        let number = self.requests.load(Relaxed) + 1;
        self.requests.store(number, Relaxed);
        self.open_body
            .store(if has_body { number } else { 0 }, Relaxed);
        has_body.then(|| OpenBody(self.clone(), number))
    }

    pub fn requests_unless_body_is_open(&self) -> Option<usize> {
        (self.open_body.load(Relaxed) == 0).then(|| self.requests.load(Relaxed))
    }

    pub fn begin(self: &Arc<Self>) -> Exchange {
        self.open.fetch_add(1, Relaxed);
        self.working.fetch_add(1, Relaxed);
        Exchange {
            activity: self.clone(),
            is_working: true,
        }
    }
}

/// One request, until its response has ended.
pub struct Exchange {
    activity: Arc<Activity>,
    is_working: bool,
}

impl Exchange {
    pub fn until_end_of<B>(self, body: B) -> Tracked<B> {
        let exchange = self;
        Tracked {
            body,
            exchange,
            sent: 0,
        }
    }

    fn set_working(&mut self, is_working: bool) {
        self.activity.has_moved.store(true, Relaxed);
        match (
            std::mem::replace(&mut self.is_working, is_working),
            is_working,
        ) {
            (false, true) => _ = self.activity.working.fetch_add(1, Relaxed),
            (true, false) => _ = self.activity.working.fetch_sub(1, Relaxed),
            _ => {}
        }
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.set_working(false);
        self.activity.open.fetch_sub(1, Relaxed);
    }
}

/// A frame that hyper has taken. It keeps the connection from counting as idle until it is written.
struct Unwritten(Bytes, #[expect(dead_code)] Exchange);

impl AsRef<[u8]> for Unwritten {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

pin_project_lite::pin_project! {
    pub struct Tracked<B> {
        #[pin]
        body: B,
        exchange: Exchange,
        sent: usize,
    }
}

impl<B: Body<Data = Bytes>> Body for Tracked<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let this = self.project();
        let frame = this.body.poll_frame(cx);
        // hyper asks for the next frame only when the client has made room for it.
        this.exchange.set_working(frame.is_pending());
        let watch = |data: Bytes| {
            *this.sent = this.sent.saturating_add(data.len());
            if *this.sent <= FITS_ANY_BUFFER {
                return data;
            }
            let mut exchange = this.exchange.activity.begin();
            exchange.set_working(false);
            Bytes::from_owner(Unwritten(data, exchange))
        };
        frame.map_ok(|frame| frame.map_data(watch))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

#[derive(PartialEq)]
pub enum Verdict {
    /// Say goodbye as the protocol does.
    Close,
    /// That was said, to no effect.
    Drop,
}

/// Looks at a connection now and then, so that requests need no clock.
pub struct Watchdog {
    activity: Arc<Activity>,
    patience: Patience,
    looks: Interval,
    quiet: Duration,
}

impl Watchdog {
    pub fn new(activity: Arc<Activity>, patience: Patience) -> Self {
        let period = patience.idle.min(patience.stalled) / 4;
        let mut looks = interval_at(Instant::now() + period, period);
        looks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self {
            activity,
            patience,
            looks,
            quiet: Duration::ZERO,
        }
    }

    /// Resolves when the client has done nothing for too long. It is safe to cancel.
    pub async fn verdict(&mut self) -> Verdict {
        let activity = &self.activity;
        loop {
            self.looks.tick().await;
            if activity.has_moved.swap(false, Relaxed) || activity.working.load(Relaxed) > 0 {
                self.quiet = Duration::ZERO;
                continue;
            }
            let limit = match activity.open.load(Relaxed) {
                0 => self.patience.idle,
                _ => self.patience.stalled,
            };
            let was_over = self.quiet >= limit;
            self.quiet += self.looks.period();
            if self.quiet >= limit {
                return if was_over {
                    Verdict::Drop
                } else {
                    Verdict::Close
                };
            }
        }
    }
}
