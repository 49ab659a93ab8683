//! Clients: what they send, how long they wait and when they try again.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::LazyLock;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http::header::{CONTENT_LENGTH, RETRY_AFTER};
use http::response::Parts;
use http::{Method, Request};
use http_body_util::BodyExt;
use tower::ServiceExt;
use tower_weir::Rejection;

use super::backend::Job;
use super::{Random, Record, Stack, World};

/// Every upload is a slice of this.
static ZEROS: LazyLock<Bytes> = LazyLock::new(|| vec![0; 16 << 20].into());

#[derive(Clone, Copy, Debug)]
pub struct Query {
    /// Its label in the records.
    pub group: usize,
    /// Goes in `X-API-Key`.
    pub key: u64,
    /// The last byte of the peer's address, if the server is told that.
    pub address: Option<u8>,
    pub path: &'static str,
    pub work: f64,
    pub style: Style,
    /// The client gives up after this long.
    pub patience: f64,
    pub retry: Retry,
    /// The bytes to POST, and how long after the head they arrive.
    pub upload: Option<(usize, f64)>,
}

/// How the server deals with a request.
#[derive(Clone, Copy, Debug)]
pub enum Style {
    /// It is dropped, with its work, when its client gives up.
    Plain,
    /// The server does not notice that its client has given up, as behind a proxy.
    Unseen,
    /// It is dropped, but its work goes on and keeps its `Slot`.
    Spawned,
    /// It gets a 500 at once.
    Failing,
    /// It gets a 503 at once, whatever the load.
    Unavailable,
    /// As `Plain`, after a pause of `lead`.
    Prepared { lead: f64 },
    /// The head goes out after `lead`, and the work is done in the body.
    Streamed { lead: f64 },
    /// It waits for as long as its work, and uses no worker.
    LongPoll,
    /// The same in its body, which has an event now and then.
    Events,
}

/// What a client that was not served does, up to three times.
#[derive(Clone, Copy, Debug)]
pub enum Retry {
    Never,
    After(f64),
    /// Waits for the whole seconds of `Retry-After`.
    AsHeaderSays,
    /// Waits for [`Rejection::retry_after`].
    AsRejectionSays,
}

impl Query {
    pub fn new(work: f64, patience: f64) -> Self {
        Self {
            group: 0,
            key: 0,
            address: None,
            path: "/search",
            work,
            style: Style::Plain,
            patience,
            retry: Retry::Never,
            upload: None,
        }
    }
}

impl World {
    /// Poisson arrivals during `span`, at `rate` a unit. `query` is given the time.
    pub fn arrivals(
        &self,
        stack: &Stack,
        span: Range<f64>,
        rate: f64,
        query: impl FnMut(&mut Random, f64) -> Query + Send + 'static,
    ) {
        self.arrivals_at(stack, span, move |_| rate, query);
    }

    /// As [`arrivals`](Self::arrivals), at a rate that depends on the time.
    pub fn arrivals_at(
        &self,
        stack: &Stack,
        span: Range<f64>,
        rate: impl Fn(f64) -> f64 + Send + 'static,
        mut query: impl FnMut(&mut Random, f64) -> Query + Send + 'static,
    ) {
        let (stack, mut random) = (stack.clone(), self.random());
        self.spawn(|world| async move {
            let mut at = span.start;
            loop {
                at += random.exponential(1.0 / rate(at));
                if at >= span.end {
                    return;
                }
                world.sleep(at - world.now()).await;
                let (stack, query) = (stack.clone(), query(&mut random, at));
                world.spawn(|world| world.ask(stack, query));
            }
        });
    }

    /// Sends a query, and its retries.
    pub async fn ask(self, stack: Stack, query: Query) {
        for attempt in 0..=3 {
            let answer = self.attempt(stack.clone(), query, attempt > 0).await;
            let pause = match (query.retry, &answer) {
                (_, Some(head)) if head.status.is_success() => return,
                (Retry::After(pause), _) => pause,
                (Retry::Never, _) | (_, None) => return,
                (Retry::AsHeaderSays, Some(head)) => {
                    let seconds = head.headers[RETRY_AFTER].to_str().unwrap();
                    self.units(Duration::from_secs(seconds.parse().unwrap()))
                }
                (Retry::AsRejectionSays, Some(head)) => {
                    let rejection: &Rejection = head.extensions.get().unwrap();
                    self.units(rejection.retry_after().unwrap())
                }
            };
            self.sleep(pause).await;
        }
    }

    async fn attempt(&self, stack: Stack, query: Query, is_retry: bool) -> Option<Parts> {
        let id = self.record(query, is_retry);
        let request = self.request(id, query);
        let mut exchange = Box::pin(async move {
            let Ok(response) = stack.oneshot(request).await;
            let (head, mut body) = response.into_parts();
            while let Some(frame) = body.frame().await {
                frame.ok()?;
            }
            Some(head)
        });
        let answer = tokio::select! {
            biased;
            answer = &mut exchange => answer,
            () = self.sleep(query.patience) => {
                if matches!(query.style, Style::Unseen) {
                    tokio::spawn(exchange);
                }
                None
            }
        };
        let now = self.now();
        let record = &mut self.state().records[id];
        (record.left, record.status) = (now, answer.as_ref().map(|head| head.status));
        answer
    }

    fn record(&self, query: Query, is_retry: bool) -> usize {
        let state = &mut *self.state();
        state.records.push(Record {
            group: query.group,
            is_retry,
            work: query.work,
            sent: state.now,
            ..Record::default()
        });
        state.records.len() - 1
    }

    fn request(&self, id: usize, query: Query) -> Request<Body> {
        let Query { work, style, .. } = query;
        let request = Request::get(query.path).header("x-api-key", query.key);
        let mut request = request.extension(Job { id, work, style });
        if let Some(last) = query.address {
            request = request.extension(SocketAddr::from(([192, 0, 2, last], 4_000)));
        }
        let Some((bytes, delay)) = query.upload else {
            return request.body(Body::empty()).unwrap();
        };
        let (world, arrives) = (self.clone(), self.now() + delay);
        let chunk = futures_util::stream::once(async move {
            if arrives > world.now() {
                world.sleep(arrives - world.now()).await;
            }
            Ok::<_, Infallible>(ZEROS.slice(..bytes))
        });
        let request = request.method(Method::POST).header(CONTENT_LENGTH, bytes);
        request.body(Body::from_stream(chunk)).unwrap()
    }
}
