//! A backend that does what a request's headers say, and a short way to call it.

use std::cell::RefCell;
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Once;
use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::extract::{ConnectInfo, Request};
use axum::response::{IntoResponse, Response};
use axum::routing::Route;
use axum::{BoxError, Router};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, StatusCode};
use http_body_util::channel::{Channel, Sender};
use serde_json::Value;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};
use tower::{Layer, Service, ServiceExt};
use tower_weir::{Quota, RateLimitLayer, Rejection, RequestHead};

pub const MIB: usize = 1 << 20;

pub const fn ms(n: u64) -> Duration {
    Duration::from_millis(n)
}

pub const fn secs(n: u64) -> Duration {
    Duration::from_secs(n)
}

pub fn hourly(tokens: u64) -> RateLimitLayer {
    RateLimitLayer::new(Quota::per_hour(tokens))
}

/// The cost that [`Call::cost`] set, or 1.
pub fn cost(head: &RequestHead<'_>) -> u64 {
    head.header("x-cost").map_or(1, |n| n.parse().unwrap())
}

/// Reads the body, works for `x-work` ms, and answers `x-status` with the body's length.
/// A read error becomes a 400.
pub async fn backend(request: Request) -> Response {
    let (head, body) = request.into_parts();
    let number = |name| head.headers.get(name)?.to_str().ok()?.parse::<u16>().ok();
    let Ok(body) = to_bytes(body, usize::MAX).await else {
        return StatusCode::BAD_REQUEST.into_response();
    };
    if let Some(work) = number("x-work") {
        sleep(ms(work.into())).await;
    }
    let status = StatusCode::from_u16(number("x-status").unwrap_or(200)).unwrap();
    (status, body.len().to_string()).into_response()
}

/// The [`backend`] behind `layer`. In a tuple of layers, the first is outermost.
pub fn app<L>(layer: L) -> Router
where
    L: Layer<Route> + Clone + Send + Sync + 'static,
    L::Service: Service<Request, Error = Infallible, Response: IntoResponse, Future: Send>,
    L::Service: Clone + Send + Sync + 'static,
{
    start_logging();
    Router::new().fallback(backend).layer(layer).with_state(())
}

pub struct Call(pub Request);

pub fn get() -> Call {
    Call(Request::new(Body::empty()))
}

/// A POST of known length.
pub fn post(bytes: usize) -> Call {
    Call(Request::new(vec![0; bytes].into())).method("POST")
}

/// A POST of unknown length, whose chunks are all there.
pub fn chunked(chunks: usize, bytes_each: usize) -> Call {
    let chunks = std::iter::repeat_n(Bytes::from(vec![0; bytes_each]), chunks);
    let stream = futures_util::stream::iter(chunks.map(Ok::<_, Infallible>));
    Call(Request::new(Body::from_stream(stream))).method("POST")
}

/// A POST of unknown length that the test feeds.
pub fn piped() -> (Sender<Bytes, BoxError>, Call) {
    let (sender, body) = Channel::new(1);
    (sender, Call(Request::new(Body::new(body))).method("POST"))
}

impl Call {
    pub fn method(mut self, method: &str) -> Self {
        *self.0.method_mut() = method.parse().unwrap();
        self
    }

    pub fn path(mut self, path: &str) -> Self {
        *self.0.uri_mut() = path.parse().unwrap();
        self
    }

    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        let name: HeaderName = name.parse().unwrap();
        let value = value.to_string().parse().unwrap();
        self.0.headers_mut().append(name, value);
        self
    }

    pub fn extension(mut self, value: impl Clone + Send + Sync + 'static) -> Self {
        self.0.extensions_mut().insert(value);
        self
    }

    pub fn peer(self, address: &str) -> Self {
        self.extension(ConnectInfo(SocketAddr::new(address.parse().unwrap(), 4000)))
    }

    pub fn key(self, key: impl ToString) -> Self {
        self.header("x-api-key", key)
    }

    pub fn cost(self, cost: u64) -> Self {
        self.header("x-cost", cost)
    }

    pub fn work(self, ms: u16) -> Self {
        self.header("x-work", ms)
    }

    /// The response, with its body unread.
    pub async fn head(self, app: &Router) -> Response {
        let response = timeout(secs(3_600), app.clone().oneshot(self.0));
        response.await.expect("the request hangs").unwrap()
    }

    pub async fn send(self, app: &Router) -> Reply {
        let start = Instant::now();
        let (mut head, body) = self.head(app).await.into_parts();
        Reply {
            status: head.status.as_u16(),
            body: to_bytes(body, usize::MAX).await.unwrap(),
            headers: head.headers,
            rejection: head.extensions.remove(),
            took: start.elapsed(),
        }
    }

    pub async fn outcome(self, app: &Router) -> &'static str {
        self.send(app).await.outcome()
    }

    /// Sends in the background. On return the request has arrived, and no time has passed.
    pub async fn start(self, app: &Router) -> Started {
        let app = app.clone();
        let task = tokio::spawn(async move { self.send(&app).await });
        settle().await;
        Started(task)
    }
}

pub struct Started(JoinHandle<Reply>);

impl Started {
    pub async fn reply(self) -> Reply {
        self.0.await.unwrap()
    }

    pub async fn give_up(self) {
        self.0.abort();
        assert!(self.0.await.is_err_and(|error| error.is_cancelled()));
    }
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub rejection: Option<Rejection>,
    pub took: Duration,
}

impl Reply {
    /// The refusal's code, or else "ok" or "failed".
    pub fn outcome(&self) -> &'static str {
        match &self.rejection {
            Some(rejection) => rejection.reason().code(),
            None if self.status == 200 => "ok",
            None => "failed",
        }
    }

    /// The outcome, and the milliseconds that it took.
    pub fn timed(&self) -> (&'static str, u128) {
        (self.outcome(), self.took.as_millis())
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    pub fn message(&self) -> &str {
        self.rejection.as_ref().expect("a refusal").message()
    }
}

/// Lets other tasks run, without moving the clock.
pub async fn settle() {
    for _ in 0..4 {
        tokio::task::yield_now().await;
    }
}

/// Sends `n` requests one after another, and counts those that no limit refuses.
pub async fn passed(app: &Router, n: usize, call: impl Fn(usize) -> Call) -> usize {
    let mut passed = 0;
    for i in 0..n {
        passed += usize::from(call(i).send(app).await.rejection.is_none());
    }
    passed
}

/// Starts all the calls in order at one instant, and gives [`Reply::timed`] for each.
pub async fn race(
    app: &Router,
    calls: impl IntoIterator<Item = Call>,
) -> Vec<(&'static str, u128)> {
    let mut started = Vec::new();
    for call in calls {
        started.push(call.start(app).await);
    }
    let replies = futures_util::future::join_all(started.into_iter().map(Started::reply));
    replies.await.iter().map(Reply::timed).collect()
}

thread_local!(static LOG: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });

struct ThreadLog;

impl io::Write for ThreadLog {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LOG.with_borrow_mut(|log| log.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// One subscriber for all tests, because tracing caches across threads whether an event is wanted.
pub fn start_logging() {
    static ONCE: Once = Once::new();
    let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE);
    ONCE.call_once(|| subscriber.with_ansi(false).with_writer(|| ThreadLog).init());
}

/// The lines with `text` that this thread has logged.
pub fn logged(text: &str) -> Vec<String> {
    let log = LOG.with_borrow(|log| String::from_utf8_lossy(log).into_owned());
    let lines = log.lines().filter(|line| line.contains(text));
    lines.map(str::to_owned).collect()
}
