use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use axum::body::Body;
use bytes::Bytes;
use http::{Request, Response};
use pin_project_lite::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use super::{RequestBody, ResponseBody, ResponseFuture, Weir};
use crate::middleware::body::BoxError;
use crate::middleware::decision::Gate;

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
#[must_use]
pub struct ForAxum<L>(pub(crate) L);

impl<S, L: Gate> Layer<S> for ForAxum<L> {
    type Service = AxumWeir<S, L>;

    fn layer(&self, inner: S) -> Self::Service {
        AxumWeir(Weir::new(inner, self.0.clone()))
    }
}

/// The service that [`ForAxum`] makes.
#[derive(Clone, Debug)]
pub struct AxumWeir<S, L>(Weir<S, L>);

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
        self.0.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        // It is boxed again only if something has been done to it.
        let wrap = |body: RequestBody<Body>| match body.into_plain() {
            Ok(plain) => plain,
            Err(guarded) => Body::new(guarded),
        };
        self.0.call_with(request, wrap, |call| AxumFuture {
            inner: ResponseFuture::new(call),
        })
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
        inner: ResponseFuture<S, L, Request<Body>>,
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
        let wrap = |body: R, kept: Option<_>| match kept.filter(|_| !body.is_end_stream()) {
            None => Body::new(body),
            kept => Body::new(ResponseBody::<R, L>::inner(body, kept)),
        };
        self.project().inner.poll_with(cx, wrap, Body::new)
    }
}

impl<S: Service<Request<Body>>, L: Gate> fmt::Debug for AxumFuture<S, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AxumFuture").finish_non_exhaustive()
    }
}
