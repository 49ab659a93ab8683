//! The connections to one upstream.
//!
//! hyper-util's client drops a request when it cannot connect. This one hands it back.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{io, mem};

use bytes::Bytes;
use http::header::{EXPECT, TRANSFER_ENCODING};
use http::{HeaderValue, Request, Response, Version};
use http_body::Body as _;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::http1::SendRequest;
use tokio::task::AbortHandle;
use tokio::time::timeout;

use super::resend::{self, Spare};
use super::unwanted::Upload;
use super::upstream::{HangUp, Obstacle, Upstream};
use super::{Body, headers, reply};

/// How long an upstream is passed over after a failure to connect.
const REST: Duration = Duration::from_secs(2);
/// A firewall may have forgotten a connection that was idle for longer.
const MAX_IDLE: Duration = Duration::from_secs(30);
/// A body up to this size fits the sockets' buffers, even if the upstream never reads it.
const BUFFERED_BYTES: u64 = 32 << 10;
const COMPLAINT_PAUSE: Duration = Duration::from_secs(10);

pub enum Outcome {
    /// By the upstream, or by the gateway. The upstream may have acted, so there is no second try.
    Answered(Response<Body>),
    /// The upstream has changed nothing for it.
    Unsent(Box<Request<Body>>, Obstacle),
}

pub struct Pool {
    upstream: Upstream,
    timeout: Option<Duration>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// With the time of their last response, which some may still be streaming.
    connections: VecDeque<(Box<Connection>, Instant)>,
    /// While the upstream is down: the last attempt to connect, and why it failed.
    down: Option<(Instant, Obstacle)>,
    /// When the lack of file descriptors was last logged.
    complained: Option<Instant>,
}

struct Connection {
    sender: SendRequest<Upload>,
    task: AbortHandle,
    spare: Spare,
}

impl Pool {
    pub fn new(upstream: Upstream, timeout: Option<Duration>) -> Self {
        Self {
            upstream,
            timeout,
            state: Mutex::default(),
        }
    }

    pub fn is_resting(&self) -> bool {
        let down = self.state().down;
        down.is_some_and(|(attempt, _)| attempt.elapsed() < REST)
    }

    pub async fn send(&self, mut request: Box<Request<Body>>) -> Outcome {
        // The body for a second try, as long as there may be one.
        let mut repeatable = resend::is_possible(&request).then(Bytes::new);
        if repeatable.is_some() && !request.body().is_end_stream() {
            match self
                .in_time(Box::pin(resend::copy_body(&mut request)))
                .await
            {
                Some(Ok(body)) => repeatable = Some(body),
                Some(Err(_)) => return Outcome::Answered(reply::broken_body()),
                None => return Outcome::Answered(reply::gateway_timeout()),
            }
        }
        let mut needs_new = false;
        loop {
            let idle = if needs_new { None } else { self.take_idle() };
            let is_new = idle.is_none();
            let connection = match idle {
                Some(idle) => Ok(idle),
                None => Box::pin(self.connect()).await,
            };
            let mut connection = match connection {
                Ok(connection) => connection,
                Err(obstacle) => return Outcome::Unsent(request, obstacle),
            };
            set_framing(&mut request);
            if let (Some(body), false) = (&repeatable, is_new) {
                connection.spare.keep(&request, body.clone());
            }
            let extensions = mem::take(request.extensions_mut());
            let size = request.body().size_hint().upper();
            let exchange = pin!(connection.sender.try_send_request(request.map(Upload::new)));
            let mut failure = match self.in_time(exchange).await {
                None => return Outcome::Answered(reply::gateway_timeout()),
                Some(Ok(response)) => {
                    return Outcome::Answered(self.pass_on(response, connection, size));
                }
                Some(Err(failure)) => failure,
            };
            // hyper returns the request only if the connection closed before any of it was written.
            if let Some(unsent) = failure.take_message() {
                request = Box::new(unsent.map(Upload::into_inner));
                request.headers_mut().remove(TRANSFER_ENCODING);
            } else {
                let error = failure.into_error();
                let was_closed = !error.is_user() && !error.is_parse();
                match connection.spare.into_request().filter(|_| was_closed) {
                    Some(copy) => (request, needs_new) = (Box::new(copy), true),
                    None => return Outcome::Answered(self.explain(&error)),
                }
            }
            *request.extensions_mut() = extensions;
            if is_new {
                return Outcome::Unsent(request, Obstacle::Unreachable);
            }
        }
    }

    async fn in_time<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        match self.timeout {
            Some(limit) => timeout(limit, work).await.ok(),
            None => Some(work.await),
        }
    }

    /// `size` is the most that the request's body can have.
    fn pass_on(
        &self,
        mut response: Response<Incoming>,
        mut connection: Box<Connection>,
        size: Option<u64>,
    ) -> Response<Body> {
        headers::remove_hop_by_hop(response.headers_mut());
        if !headers::remove_framing(response.headers_mut()) {
            return reply::bad_gateway("the upstream used a transfer coding other than chunked");
        }
        *response.version_mut() = Version::HTTP_11;
        // An upstream that has refused an upload may never read the rest of it.
        if !response.status().is_success() && size.is_none_or(|bytes| bytes > BUFFERED_BYTES) {
            let hang_up = HangUp(connection.task);
            let until_dropped = move |error: hyper::Error| {
                let _ = &hang_up;
                error.into()
            };
            return response.map(|body| Body::new(body.map_err(until_dropped)));
        }
        connection.spare.forget();
        let used = (connection, Instant::now());
        self.state().connections.push_back(used);
        response.map(|body| Body::new(body.map_err(Into::into)))
    }

    fn take_idle(&self) -> Option<Box<Connection>> {
        let connections = &mut self.state().connections;
        for _ in 0..connections.len() {
            let (connection, used) = connections.pop_front()?;
            if connection.sender.is_closed() || used.elapsed() > MAX_IDLE {
                continue;
            }
            if connection.sender.is_ready() {
                return Some(connection);
            }
            connections.push_back((connection, used));
        }
        None
    }

    async fn connect(&self) -> Result<Box<Connection>, Obstacle> {
        // While this request finds out whether the upstream is back, others keep away.
        if let Some((attempt, _)) = &mut self.state().down {
            *attempt = Instant::now();
        }
        let opened = self.upstream.connect().await;
        let (sender, task) = opened.map_err(|error| self.note_failure(&error))?;
        if self.state().down.take().is_some() {
            tracing::info!(upstream = self.upstream.address, "upstream is back");
        }
        let spare = Spare::default();
        Ok(Box::new(Connection {
            sender,
            task,
            spare,
        }))
    }

    /// Logs each cause once, and not for each request.
    fn note_failure(&self, error: &io::Error) -> Obstacle {
        let (obstacle, now) = (Obstacle::of(error), Instant::now());
        let mut state = self.state();
        let is_news = if obstacle == Obstacle::NoDescriptors {
            state.complained.take_if(|at| now - *at > COMPLAINT_PAUSE);
            *state.complained.get_or_insert(now) == now
        } else {
            let before = state.down.replace((now, obstacle));
            before.is_none_or(|(_, before)| before != obstacle)
        };
        drop(state);
        let upstream = &self.upstream.address;
        match obstacle {
            _ if !is_news => {}
            Obstacle::Unreachable => tracing::warn!(upstream, %error, "upstream is down"),
            Obstacle::Certificate => tracing::error!(
                upstream,
                %error,
                "the upstream's certificate does not verify; check its names, its dates and --upstream-ca"
            ),
            Obstacle::NoDescriptors => tracing::error!(
                %error,
                "the gateway has no file descriptors left; raise `ulimit -n`, or set `connections.max` below half of it"
            ),
        }
        obstacle
    }

    fn explain(&self, error: &hyper::Error) -> Response<Body> {
        if error.is_user() {
            return reply::broken_body();
        }
        tracing::warn!(upstream = self.upstream.address, %error, "upstream gave no answer");
        reply::bad_gateway("the upstream gave no answer, and may have acted on the request")
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn set_framing(request: &mut Request<Body>) {
    // The client is told to continue when its body is first read.
    request.headers_mut().remove(EXPECT);
    // Unless told, hyper leaves out the body of a GET whose length is unknown.
    let body = request.body();
    if !body.is_end_stream() && body.size_hint().exact().is_none() {
        let chunked = HeaderValue::from_static("chunked");
        request.headers_mut().insert(TRANSFER_ENCODING, chunked);
    }
}
