//! The connections to one upstream.
//!
//! hyper-util's client drops a request when it cannot connect. This one hands it back.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use http::header::{EXPECT, TRANSFER_ENCODING};
use http::uri::Authority;
use http::{HeaderValue, Request, Response, Version};
use http_body::Body as _;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tower::BoxError;

use crate::{Body, headers, reply};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long an upstream is passed over after a failure to connect.
const REST: Duration = Duration::from_secs(2);
/// A firewall may have forgotten a connection that was idle for longer.
const MAX_IDLE: Duration = Duration::from_secs(30);

pub enum Outcome {
    /// By the upstream, or by the gateway. The upstream may have acted, so there is no second try.
    Answered(Response<Body>),
    /// Not a byte of it has left.
    Unsent(Box<Request<Body>>),
}

pub struct Pool {
    address: String,
    timeout: Option<Duration>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// With the time of their last response, which some may still be streaming.
    connections: VecDeque<(SendRequest<Body>, Instant)>,
    /// While the upstream is down: the last attempt to connect.
    last_attempt: Option<Instant>,
}

impl Pool {
    pub fn new(upstream: Authority, timeout: Option<Duration>) -> Self {
        Self {
            address: format!("{}:{}", upstream.host(), upstream.port_u16().unwrap_or(80)),
            timeout,
            state: Mutex::default(),
        }
    }

    pub fn is_resting(&self) -> bool {
        let last_attempt = self.state().last_attempt;
        last_attempt.is_some_and(|attempt| attempt.elapsed() < REST)
    }

    pub async fn send(&self, mut request: Request<Body>) -> Outcome {
        loop {
            let idle = self.take_idle();
            let is_new = idle.is_none();
            let connection = match idle {
                None => Box::pin(self.connect()).await,
                idle => idle,
            };
            let Some(mut connection) = connection else {
                return Outcome::Unsent(Box::new(request));
            };
            set_framing(&mut request);
            let exchange = connection.try_send_request(request);
            let result = match self.timeout {
                Some(limit) => timeout(limit, exchange).await,
                None => Ok(exchange.await),
            };
            let mut failure = match result {
                Err(_) => return Outcome::Answered(reply::gateway_timeout()),
                Ok(Err(failure)) => failure,
                Ok(Ok(response)) => {
                    let used = (connection, Instant::now());
                    self.state().connections.push_back(used);
                    return Outcome::Answered(pass_on(response));
                }
            };
            // hyper returns the request only if the connection closed before any of it was written.
            let Some(mut unsent) = failure.take_message() else {
                return Outcome::Answered(self.explain(&failure.into_error()));
            };
            unsent.headers_mut().remove(TRANSFER_ENCODING);
            if is_new {
                return Outcome::Unsent(Box::new(unsent));
            }
            request = unsent;
        }
    }

    fn take_idle(&self) -> Option<SendRequest<Body>> {
        let connections = &mut self.state().connections;
        for _ in 0..connections.len() {
            let (connection, used) = connections.pop_front()?;
            if connection.is_closed() || used.elapsed() > MAX_IDLE {
                continue;
            }
            if connection.is_ready() {
                return Some(connection);
            }
            connections.push_back((connection, used));
        }
        None
    }

    async fn connect(&self) -> Option<SendRequest<Body>> {
        // While this request finds out whether the upstream is back, others keep away.
        if let Some(attempt) = &mut self.state().last_attempt {
            *attempt = Instant::now();
        }
        let opened = timeout(CONNECT_TIMEOUT, open(&self.address)).await;
        let opened = opened.unwrap_or_else(|elapsed| Err(elapsed.into()));
        let failed_at = opened.is_err().then(Instant::now);
        let was_down = std::mem::replace(&mut self.state().last_attempt, failed_at).is_some();
        match (&opened, was_down) {
            (Ok(_), true) => tracing::info!(upstream = self.address, "upstream is back"),
            (Err(error), false) => {
                tracing::warn!(upstream = self.address, %error, "upstream is down");
            }
            _ => {}
        }
        opened.ok()
    }

    fn explain(&self, error: &hyper::Error) -> Response<Body> {
        if error.is_user() {
            return reply::bad_request("the request's body broke off");
        }
        tracing::warn!(upstream = self.address, %error, "upstream gave no answer");
        reply::bad_gateway("the upstream gave no answer, and may have acted on the request")
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn open(address: &str) -> Result<SendRequest<Body>, BoxError> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let (mut sender, connection) = handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    sender.ready().await?;
    Ok(sender)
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

fn pass_on(mut response: Response<Incoming>) -> Response<Body> {
    headers::remove_hop_by_hop(response.headers_mut());
    if !headers::remove_framing(response.headers_mut()) {
        return reply::bad_gateway("the upstream used a transfer coding other than chunked");
    }
    *response.version_mut() = Version::HTTP_11;
    response.map(|body| Body::new(body.map_err(Into::into)))
}
