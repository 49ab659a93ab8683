//! Serves HTTP/1.1 and HTTP/2 until it is told to stop.

use std::cell::RefCell;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{FuturesUnordered, StreamExt};
use http::{Request, Response};
use http_body::Body;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::either::Either;
use tower::{BoxError, Service};
use tower_weir::listener::{Connection, Listener};

use super::activity::{Activity, Patience, Verdict, Watchdog};
use super::cors::Cors;
use super::front;
use super::stall::Watched;
use super::tls::Acceptor;
use super::wire::Socket;

const HTTP1_BUFFER: usize = 128 << 10;
const HTTP2_STREAMS: u32 = 100;
const HTTP2_STREAM_WINDOW: u32 = 64 << 10;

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
    http: Builder<TokioExecutor>,
    patience: Patience,
    tls: Option<Arc<Acceptor>>,
    cors: Option<Cors>,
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
    pub fn new(patience: Patience, tls: Option<Arc<Acceptor>>, cors: Option<Cors>) -> Self {
        let mut http = Builder::new(TokioExecutor::new());
        // The watchdog stands in for hyper's timeout, which knows only HTTP/1.
        http.http1()
            .header_read_timeout(None)
            .max_buf_size(HTTP1_BUFFER);
        http.http2()
            .timer(TokioTimer::new())
            .keep_alive_interval(patience.idle)
            .max_concurrent_streams(HTTP2_STREAMS)
            .initial_stream_window_size(HTTP2_STREAM_WINDOW)
            // Room for every stream, or the unread bodies of waiting requests would stall the others.
            .initial_connection_window_size(HTTP2_STREAMS * HTTP2_STREAM_WINDOW);
        Self {
            http,
            patience,
            tls,
            cors,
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
        stream.get_ref().set_nodelay(true).ok();
        let stream = Socket::of_client(stream);
        let stream = match &self.tls {
            None => Either::Left(stream),
            Some(tls) => tokio::select! {
                secured = timeout(self.patience.idle, Box::pin(tls.accept(stream))) => match secured {
                    Ok(Ok(stream)) => Either::Right(stream),
                    _ => return,
                },
                _ = closing.changed() => return,
            },
        };
        let (activity, server) = (Arc::<Activity>::default(), self.clone());
        let watchdog = Watchdog::new(activity.clone(), self.patience);
        let app = RefCell::new(app);
        let handle = hyper::service::service_fn(move |request: Request<Incoming>| {
            let mut request = request.map(|body| Watched::new(body, server.patience.stalled));
            request.extensions_mut().insert(peer);
            front::answer(
                request,
                &mut *app.borrow_mut(),
                server.cors.as_ref(),
                activity.begin(),
            )
        });
        let mut connection = pin!(self.http.serve_connection(TokioIo::new(stream), handle));
        // This set polls its member only when that is woken, and not for each request.
        let mut orders = FuturesUnordered::from_iter([next_order(watchdog, &mut closing)]);
        loop {
            let (verdict, watchdog, closing) = tokio::select! {
                biased;
                _ = &mut connection => return,
                Some(order) = orders.next() => order,
            };
            if verdict == Verdict::Drop {
                return;
            }
            connection.as_mut().graceful_shutdown();
            orders.push(next_order(watchdog, closing));
        }
    }
}

/// Gives its arguments back, for the order after.
async fn next_order(
    mut watchdog: Watchdog,
    closing: &mut watch::Receiver<bool>,
) -> (Verdict, Watchdog, &mut watch::Receiver<bool>) {
    let verdict = tokio::select! {
        Ok(()) = closing.changed() => Verdict::Close,
        verdict = watchdog.verdict() => verdict,
    };
    (verdict, watchdog, closing)
}
