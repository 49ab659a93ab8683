//! The connections to one upstream.
//!
//! hyper-util's client drops a request when it cannot connect. This one hands it back.
//!
//! An idle connection is not used beyond 30 seconds, or near the timeout that the upstream gives in `Keep-Alive`.

use std::collections::VecDeque;
use std::pin::pin;
use std::time::{Duration, Instant};
use std::{io, mem};

use bytes::Bytes;
use http::header::{EXPECT, TRANSFER_ENCODING};
use http::{HeaderValue, Request, Response, Version};
use http_body::Body as _;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::http1::SendRequest;
use parking_lot::Mutex;
use tokio::task::AbortHandle;
use tokio::time::timeout;

use super::health::{Ending, Turn};
use super::reply::Fault;
use super::resend::{self, Spare};
use super::unwanted::{self, Upload};
use super::upstream::{HangUp, Obstacle, Upstream};
use super::{Body, headers};

/// A firewall may have forgotten a connection that was idle for longer.
const MAX_IDLE: Duration = Duration::from_secs(30);
const MAX_MARGIN: Duration = Duration::from_secs(1);
/// A body up to this size fits the sockets' buffers, even if the upstream never reads it.
const BUFFERED_BYTES: u64 = 32 << 10;
const COMPLAINT_PAUSE: Duration = Duration::from_secs(10);

pub enum Outcome {
    Answered(Response<Body>),
    /// The upstream may have acted.
    Failed(Fault, Ending),
    /// The upstream has changed nothing for it.
    Unsent(Box<Request<Body>>, Obstacle),
}

pub struct Pool {
    pub upstream: Upstream,
    timeout: Option<Duration>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// With the time up to which each may be used. Some may still be streaming a response.
    connections: VecDeque<(Box<Connection>, Instant)>,
    /// Why the last attempt to connect failed, if it did.
    down: Option<Obstacle>,
    /// When a failure that can meet every request was last logged.
    complained: Option<Instant>,
}

impl State {
    fn may_complain(&mut self) -> bool {
        let now = Instant::now();
        self.complained.take_if(|at| now - *at > COMPLAINT_PAUSE);
        *self.complained.get_or_insert(now) == now
    }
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

    /// `repeatable` is the body of a request that the upstream may get twice.
    pub async fn send(
        &self,
        mut request: Box<Request<Body>>,
        repeatable: Option<Bytes>,
        turn: &Turn,
    ) -> Outcome {
        let target = match self.upstream.target(request.uri()) {
            Ok(whole) => whole.map(|whole| mem::replace(request.uri_mut(), whole)),
            Err(fault) => {
                unwanted::discard(*request);
                return Outcome::Failed(fault, Ending::NoSign);
            }
        };
        let visit = turn.visit(!resend::is_small(&request));
        let mut outcome = self.exchange(request, repeatable).await;
        visit.end(match &mut outcome {
            Outcome::Answered(response) => Ending::of(response.status()),
            Outcome::Failed(_, ending) => *ending,
            Outcome::Unsent(request, obstacle) => {
                target
                    .into_iter()
                    .for_each(|target| *request.uri_mut() = target);
                match obstacle {
                    Obstacle::NoDescriptors => Ending::NoSign,
                    _ => Ending::Unreachable,
                }
            }
        });
        outcome
    }

    async fn exchange(
        &self,
        mut request: Box<Request<Body>>,
        repeatable: Option<Bytes>,
    ) -> Outcome {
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
            let mut failure = match in_time(self.timeout, exchange).await {
                None => return Outcome::Failed(Fault::TIMEOUT, Ending::TimedOut),
                Some(Ok(response)) => return self.pass_on(response, connection, size),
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
                    None => return self.explain(&error),
                }
            }
            *request.extensions_mut() = extensions;
            if is_new {
                return Outcome::Unsent(request, Obstacle::Unreachable);
            }
        }
    }

    /// `size` is the most that the request's body can have.
    fn pass_on(
        &self,
        mut response: Response<Incoming>,
        mut connection: Box<Connection>,
        size: Option<u64>,
    ) -> Outcome {
        // With a margin, since a write that meets the close cannot be sent again.
        let idle = headers::keep_alive_timeout(response.headers());
        let idle = idle.map_or(MAX_IDLE, |idle| {
            MAX_IDLE.min(idle - MAX_MARGIN.min(idle / 2))
        });
        headers::remove_hop_by_hop(response.headers_mut());
        if !headers::remove_framing(response.headers_mut()) {
            let fault =
                Fault::bad_gateway("the upstream used a transfer coding other than chunked");
            return Outcome::Failed(fault, Ending::Answered);
        }
        *response.version_mut() = Version::HTTP_11;
        // An upstream that has refused an upload may never read the rest of it.
        if !response.status().is_success() && size.is_none_or(|bytes| bytes > BUFFERED_BYTES) {
            let hang_up = HangUp(connection.task);
            let until_dropped = move |error: hyper::Error| {
                let _ = &hang_up;
                error.into()
            };
            return Outcome::Answered(response.map(|body| Body::new(body.map_err(until_dropped))));
        }
        connection.spare.forget();
        let until = Instant::now() + idle;
        self.state.lock().connections.push_back((connection, until));
        Outcome::Answered(response.map(|body| Body::new(body.map_err(Into::into))))
    }

    fn take_idle(&self) -> Option<Box<Connection>> {
        let connections = &mut self.state.lock().connections;
        for _ in 0..connections.len() {
            let (connection, until) = connections.pop_front()?;
            if connection.sender.is_closed() || Instant::now() > until {
                continue;
            }
            if connection.sender.is_ready() {
                return Some(connection);
            }
            connections.push_back((connection, until));
        }
        None
    }

    async fn connect(&self) -> Result<Box<Connection>, Obstacle> {
        let opened = self.upstream.connect().await;
        let (sender, task) = opened.map_err(|error| self.note_failure(&error))?;
        if self.state.lock().down.take().is_some() {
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
        let obstacle = Obstacle::of(error);
        let mut state = self.state.lock();
        let is_news = if obstacle == Obstacle::NoDescriptors {
            state.may_complain()
        } else {
            state.down.replace(obstacle) != Some(obstacle)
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

    fn explain(&self, error: &hyper::Error) -> Outcome {
        if error.is_user() {
            return Outcome::Failed(Fault::BROKEN_BODY, Ending::NoSign);
        }
        if self.state.lock().may_complain() {
            tracing::warn!(upstream = self.upstream.address, %error, "upstream gave no answer");
        }
        let (message, ending) = match error.is_parse_too_large() {
            true => (
                "the upstream has answered, with a head over 128 KiB or 1,024 lines",
                Ending::Answered,
            ),
            false => (
                "the upstream gave no answer, and may have acted on the request",
                Ending::Closed,
            ),
        };
        Outcome::Failed(Fault::bad_gateway(message), ending)
    }
}

pub async fn in_time<T>(limit: Option<Duration>, work: impl Future<Output = T>) -> Option<T> {
    match limit {
        Some(limit) => timeout(limit, work).await.ok(),
        None => Some(work.await),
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
