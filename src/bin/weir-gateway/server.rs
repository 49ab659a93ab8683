//! Serves HTTP/1.1 and HTTP/2 until it is told to stop.

use std::cell::RefCell;
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use http::{Request, Response};
use http_body::Body;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::either::Either;
use tower::{BoxError, Service};
use tower_weir::listener::{Connection, Listener};

use super::activity::{Activity, OpenBody, Patience, Verdict, Watchdog};
use super::escape::Escaping;
use super::front::{Answer, Front};
use super::orders::Orders;
use super::reply::Fault;
use super::stall::{Source, Watched};
use super::tls::Acceptor;
use super::wire::{Socket, Stream};
use super::{headers, http2};

/// The kernel lowers it to `net.core.somaxconn`.
const BACKLOG: u32 = 8_192;

/// What a server can put behind its listener. It must always be ready.
pub trait App:
    Service<Request<Watched>, Response = Response<Self::Body>, Error = Infallible, Future: Send>
    + Clone
    + Send
    + 'static
{
    type Body: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static;
}

impl<S, B> App for S
where
    S: Service<Request<Watched>, Response = Response<B>, Error = Infallible, Future: Send>,
    S: Clone + Send + 'static,
    B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Body = B;
}

pub struct Server {
    http1: http1::Builder,
    patience: Patience,
    tls: Option<Arc<Acceptor>>,
    front: Arc<Front>,
}

/// Each connection holds a receiver.
pub struct OpenConnections(watch::Sender<bool>);

impl OpenConnections {
    pub fn count(&self) -> usize {
        self.0.receiver_count()
    }

    /// Resolves once all have finished their requests and closed.
    pub async fn close(&self) {
        self.0.send_replace(true);
        self.0.closed().await;
    }
}

impl Server {
    pub fn new(patience: Patience, tls: Option<Arc<Acceptor>>, front: Arc<Front>) -> Self {
        let mut http1 = http1::Builder::new();
        // The watchdog stands in for hyper's timeout, which knows only HTTP/1.
        http1
            .header_read_timeout(None)
            .max_buf_size(headers::MAX_BYTES)
            .max_headers(headers::MAX_LINES);
        Self {
            http1,
            patience,
            tls,
            front,
        }
    }

    /// Accepts connections until `stop` resolves.
    pub async fn serve(
        self,
        listener: Listener,
        app: impl App,
        stop: impl Future<Output = ()>,
    ) -> OpenConnections {
        let (server, open) = (Arc::new(self), watch::Sender::new(false));
        let mut stop = pin!(stop);
        loop {
            let accepted = tokio::select! {
                accepted = listener.accept() => accepted,
                () = &mut stop => return OpenConnections(open),
            };
            tokio::spawn(
                server
                    .clone()
                    .converse(accepted, app.clone(), open.subscribe()),
            );
        }
    }

    async fn converse(
        self: Arc<Self>,
        (stream, peer): (Connection, SocketAddr),
        app: impl App,
        mut closing: watch::Receiver<bool>,
    ) {
        let (stream, is_http2) = tokio::select! {
            opened = timeout(self.patience.idle, Box::pin(self.open(stream))) => match opened {
                Ok(Ok(opened)) => opened,
                _ => return,
            },
            _ = closing.changed() => return,
        };
        let activity = Arc::<Activity>::default();
        let orders = Orders::new(Watchdog::new(activity.clone(), self.patience), &mut closing);
        let conversation = Conversation {
            server: self.clone(),
            app,
            peer,
            activity,
        };
        match is_http2 {
            true => Box::pin(http2::serve(stream, conversation, orders)).await,
            false => self.serve_http1(stream, conversation, orders).await,
        }
    }

    /// Also says whether the client speaks HTTP/2.
    async fn open(&self, mut stream: Connection) -> io::Result<(impl Stream + use<>, bool)> {
        stream.get_ref().set_nodelay(true).ok();
        stream.fail_when_client_leaves();
        let mut stream = match &self.tls {
            None => Either::Left(stream),
            Some(tls) => Either::Right(tls.accept(stream).await?),
        };
        let mut start = BytesMut::with_capacity(1_024);
        while start.len() < http2::PREFACE.len() && http2::PREFACE.starts_with(&start) {
            if stream.read_buf(&mut start).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        let is_http2 = start.starts_with(http2::PREFACE);
        Ok((Socket::of_client(stream, start.freeze()), is_http2))
    }

    async fn serve_http1(
        &self,
        stream: impl Stream,
        conversation: Conversation<impl App>,
        mut orders: Orders<'_>,
    ) {
        let stream = TokioIo::new(Escaping::new(stream, conversation.activity.clone()));
        let conversation = RefCell::new(conversation);
        let handle = hyper::service::service_fn(move |request: Request<Incoming>| {
            let mut conversation = conversation.borrow_mut();
            let open = conversation
                .activity
                .note_head(!request.body().is_end_stream());
            conversation.answer(request.map(Source::Left), open)
        });
        let mut connection = pin!(self.http1.serve_connection(stream, handle));
        loop {
            tokio::select! {
                biased;
                _ = &mut connection => return,
                verdict = orders.next() => match verdict {
                    Verdict::Close => connection.as_mut().graceful_shutdown(),
                    Verdict::Drop => return,
                },
            }
        }
    }
}

pub async fn bind(address: &str) -> Result<TcpListener, String> {
    let listen = |address: SocketAddr| {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    let first_that_works = async {
        let mut bound = Err(io::ErrorKind::AddrNotAvailable.into());
        for address in tokio::net::lookup_host(address).await? {
            bound = bound.or_else(|_: io::Error| listen(address));
        }
        bound
    };
    first_that_works
        .await
        .map_err(|error| format!("cannot listen on {address}: {error}"))
}

/// The requests of one connection.
pub struct Conversation<A> {
    server: Arc<Server>,
    app: A,
    peer: SocketAddr,
    activity: Arc<Activity>,
}

impl<A: App> Conversation<A> {
    pub fn patience(&self) -> Patience {
        self.server.patience
    }

    pub fn refuse(&self, fault: Fault) -> Response<super::Body> {
        let response = self.server.front.respond(fault);
        self.server.front.count(&response);
        response
    }

    pub fn answer(
        &mut self,
        request: Request<Source>,
        open: Option<OpenBody>,
    ) -> impl Future<Output = Result<Answer<A::Body>, Infallible>> + Send + use<A> {
        let mut request = request.map(|body| Watched::new(body, open, self.patience().stalled));
        request.extensions_mut().insert(self.peer);
        self.server
            .front
            .answer(request, &mut self.app, self.activity.begin())
    }
}
