use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use axum::body::Body;
use bytes::Bytes;
use http::{Request, Response};
use pin_project_lite::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use super::{ResponseFuture, Weir};
use crate::gate::body::{BoxError, Intake};
use crate::gate::contract::Gate;

/// A layer whose service takes and gives axum's own body. `for_axum()` makes it.
///
/// It fits wherever the types of bodies must match: in `option_layer`, outside `from_fn`, in a
/// `BoxCloneService` and around a whole router.
///
/// ```
/// use axum::{Router, body::Body, http::Request};
/// use tower::{Layer, ServiceExt};
/// use tower_weir::{Quota, RateLimitLayer};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let closed = RateLimitLayer::new(Quota::per_second(0));
/// let app = closed.for_axum().layer(Router::new());
///
/// let response: axum::response::Response = app.oneshot(Request::new(Body::empty())).await.unwrap();
/// assert_eq!(response.status(), 429);
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct ForAxum<L>(pub(crate) L);

impl<S, L: Gate> Layer<S> for ForAxum<L> {
    type Service = AxumWeir<S, L>;

    fn layer(&self, inner: S) -> Self::Service {
        AxumWeir(Weir::new(Inner(inner), self.0.clone()))
    }
}

/// The service that [`ForAxum`] makes.
#[derive(Clone, Debug)]
pub struct AxumWeir<S, L>(Weir<Inner<S>, L>);

impl<S, L, R> Service<Request<Body>> for AxumWeir<S, L>
where
    L: Gate,
    S: Service<Request<Body>, Response = Response<R>> + Clone,
    R: http_body::Body<Data = Bytes> + Send + 'static,
    R::Error: Into<BoxError>,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = AxumFuture<S, L>;

    #[inline]
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.inner.0.poll_ready(cx)
    }

    #[inline]
    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let inner = self.0.call(request);
        AxumFuture { inner }
    }
}

/// Boxes a body only if it has rules.
#[derive(Clone, Debug)]
struct Inner<S>(S);

impl<S: Service<Request<Body>>, I: Intake<Body>> Service<Request<I>> for Inner<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(cx)
    }

    #[inline]
    fn call(&mut self, request: Request<I>) -> S::Future {
        let request = request.map(|body| body.into_plain().unwrap_or_else(Body::new));
        self.0.call(request)
    }
}

pin_project! {
    /// The future of an [`AxumWeir`]. It is as cancel safe as a [`ResponseFuture`].
    pub struct AxumFuture<S, L>
    where
        S: Service<Request<Body>>,
        L: Gate,
    {
        #[pin]
        inner: ResponseFuture<Inner<S>, L, Request<L::Body<Body>>>,
    }
}

impl<S, L, R> Future for AxumFuture<S, L>
where
    L: Gate,
    S: Service<Request<Body>, Response = Response<R>>,
    R: http_body::Body<Data = Bytes> + Send + 'static,
    R::Error: Into<BoxError>,
{
    type Output = Result<Response<Body>, S::Error>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let polled = self.project().inner.poll(cx);
        polled.map_ok(|response| {
            response.map(|body| body.into_inner().map_or_else(Body::new, Body::new))
        })
    }
}

impl<S: Service<Request<Body>>, L: Gate> fmt::Debug for AxumFuture<S, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AxumFuture").finish_non_exhaustive()
    }
}
