//! Serves HTTP/1.1 and HTTP/2 until it is told to stop.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use http::{Request, Response};
use hyper::body::{Body, Incoming};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::server::graceful::GracefulShutdown;
use tower::{BoxError, Service, ServiceExt};
use tower_weir::listener::Listener;

use crate::headers;

const SHUTDOWN_GRACE: Duration = Duration::from_secs(30);
const HTTP1_BUFFER: usize = 128 << 10;
const HTTP2_STREAMS: u32 = 100;
const HTTP2_STREAM_WINDOW: u32 = 64 << 10;

pub async fn serve<S, B>(
    listener: Listener,
    service: S,
    header_timeout: Duration,
    stop: impl Future<Output = ()>,
) where
    S: Service<Request<Incoming>, Response = Response<B>, Error = Infallible>,
    S: Clone + Send + 'static,
    S::Future: Send,
    B: Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
{
    let (http, shutdown) = (protocols(header_timeout), GracefulShutdown::new());
    let mut stop = pin!(stop);
    loop {
        let (stream, peer) = tokio::select! {
            accepted = listener.accept() => accepted,
            () = &mut stop => break,
        };
        stream.get_ref().set_nodelay(true).ok();
        let spoke = Arc::new(AtomicBool::new(false));
        let (service, speaks) = (service.clone(), spoke.clone());
        let handle = hyper::service::service_fn(move |mut request: Request<Incoming>| {
            speaks.store(true, Relaxed);
            request.extensions_mut().insert(peer);
            // Before the policy, so that it judges the headers that the upstream will get.
            headers::remove_hop_by_hop(request.headers_mut());
            service.clone().oneshot(request)
        });
        let connection = http.serve_connection(TokioIo::new(stream), handle);
        let connection = shutdown.watch(connection.into_owned());
        tokio::spawn(async move {
            // hyper's own timeout starts only once the first bytes have told it the protocol.
            let mut connection = pin!(connection);
            let is_open = tokio::time::timeout(header_timeout, &mut connection).await;
            if is_open.is_err() && spoke.load(Relaxed) {
                connection.await.ok();
            }
        });
    }
    drop(listener);
    tracing::info!(connections = shutdown.count(), "stopping");
    let finished = tokio::time::timeout(SHUTDOWN_GRACE, shutdown.shutdown()).await;
    if finished.is_err() {
        tracing::warn!("some requests did not finish in time, and are cut off");
    }
}

fn protocols(header_timeout: Duration) -> Builder<TokioExecutor> {
    let mut http = Builder::new(TokioExecutor::new());
    http.http1()
        .timer(TokioTimer::new())
        .header_read_timeout(header_timeout)
        .max_buf_size(HTTP1_BUFFER);
    http.http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(header_timeout)
        .max_concurrent_streams(HTTP2_STREAMS)
        .initial_stream_window_size(HTTP2_STREAM_WINDOW)
        // Room for every stream, or the unread bodies of waiting requests would stall the others.
        .initial_connection_window_size(HTTP2_STREAMS * HTTP2_STREAM_WINDOW);
    http
}
