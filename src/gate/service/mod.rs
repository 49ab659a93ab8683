//! The service that every layer makes, with its future and bodies.
//!
//! You rarely need to name these. Two things follow from them:
//!
//! - Responses have a [`ResponseBody`]. axum's `Router::layer` takes that as it is. Around a whole
//!   router, `axum::serve` wants axum's own body back:
//!
//! ```
//! use axum::response::IntoResponse;
//! use tower::{ServiceBuilder, ServiceExt};
//! use tower_weir::{Quota, RateLimitLayer};
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() {
//! let app = ServiceBuilder::new()
//!     .map_response(IntoResponse::into_response)
//!     .layer(RateLimitLayer::new(Quota::per_second(0)))
//!     .service(axum::Router::new());
//!
//! let request = http::Request::new(axum::body::Body::empty());
//! let response: axum::response::Response = app.oneshot(request).await.unwrap();
//! assert_eq!(response.status(), 429);
//! # }
//! ```
//!
//! - The body, throughput, memory and policy layers hand a [`RequestBody`] to the inner service.
//!   Middleware that takes only axum's body, such as `from_fn`, needs its own `Router::layer` call
//!   or `.map_request(|r: Request<_>| r.map(Body::new))` in front of it.

mod future;
mod in_flight;
mod response_body;

use std::task::{Context, Poll};

use bytes::Bytes;
use http::{Request, Response};
use http_body::Body;
use tower_service::Service;

use super::body::{BoxError, Drain, Intake};
use super::contract::{Decision, Gate, Pass};
use crate::request::{Exempt, RequestHead};

pub use super::body::RequestBody;
pub use future::ResponseFuture;
pub use response_body::ResponseBody;

pub(crate) use in_flight::InFlight;

/// The service `S` behind the layer `L`.
///
/// It is ready when `S` is, and reserves nothing until it is called. A refusal is a response, so
/// the error type is that of `S`.
#[derive(Clone, Debug)]
pub struct Weir<S, L> {
    inner: S,
    layer: L,
}

impl<S, L: Gate> Weir<S, L> {
    pub(crate) fn new(inner: S, layer: L) -> Self {
        layer.prepare();
        Self { inner, layer }
    }
}

impl<S, L, B, R> Service<Request<B>> for Weir<S, L>
where
    L: Gate,
    S: Service<Request<L::Body<B>>, Response = Response<R>> + Clone,
    B: Body<Data = Bytes> + Send + 'static,
    B::Error: Into<BoxError>,
{
    type Response = Response<ResponseBody<R, L>>;
    type Error = S::Error;
    type Future = ResponseFuture<S, L, Request<L::Body<B>>>;

    #[inline]
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    #[inline(always)]
    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        let exact = || request.body().size_hint().exact();
        let length = self.layer.reads_length().then(exact).flatten();
        let head = RequestHead::from(&request).with_exact_length(length);
        let mut in_flight = InFlight::<L::Pass>::default();
        if let Some(decision) = self.layer.decide_into(&head, &mut in_flight.pass) {
            return self.call_later(decision, request, length);
        }
        if in_flight.pass.exempts() {
            request.extensions_mut().insert(Exempt);
        }
        in_flight.begin();
        if !in_flight.pass.has_body_rules() {
            return ResponseFuture::running(
                self.inner.call(Intake::plain_request(request)),
                in_flight,
            );
        }
        let (rules, drain) = (in_flight.pass.take_body_rules(), Drain::of(&request));
        let fault = in_flight.expect_fault(&self.layer, &RequestHead::from(&request));
        let guard = |body| Intake::wrapped(RequestBody::plain(body).guarded(rules, fault, drain));
        ResponseFuture::running(self.inner.call(request.map(guard)), in_flight)
    }
}

impl<S: Clone, L: Gate> Weir<S, L> {
    /// For a request that is refused or must wait, and so does not use the inner service now.
    #[inline(never)]
    fn call_later<B>(
        &mut self,
        decision: Decision<L::Pass>,
        request: Request<B>,
        length: Option<u64>,
    ) -> ResponseFuture<S, L, Request<L::Body<B>>>
    where
        S: Service<Request<L::Body<B>>>,
        B: Body<Data = Bytes> + Send + 'static,
        B::Error: Into<BoxError>,
    {
        // The instance that reported ready may hold a reservation, which others could use.
        self.inner = self.inner.clone();
        let drain = Drain::of(&request);
        let (parts, body) = request.into_parts();
        let body = RequestBody::plain(body);
        if let Decision::Refuse(rejection) = decision {
            body.discard(drain);
            let response = in_flight::refuse(&self.layer, rejection, &RequestHead::from(&parts));
            return ResponseFuture::refused(response);
        }
        let layer = self.layer.clone();
        ResponseFuture::wait(self.inner.clone(), async move {
            let head = (parts, length);
            let (in_flight, body) = InFlight::follow(&layer, decision, &head, body, drain).await?;
            Ok((
                Request::from_parts(head.0, Intake::wrapped(body)),
                in_flight,
            ))
        })
    }
}
