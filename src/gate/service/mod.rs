//! The service that every layer makes, with its future and bodies.
//!
//! You rarely need to name these. Responses have a [`ResponseBody`], and `Limits` and the body,
//! throughput, memory and policy layers hand a [`RequestBody`] to the inner service. axum's
//! `Router::layer` takes both as they are. Wherever axum's own body is wanted, call `for_axum()` on
//! the layer.

#[cfg(feature = "axum")]
mod for_axum;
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
#[cfg(feature = "axum")]
pub use for_axum::{AxumFuture, AxumWeir, ForAxum};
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
        match self.layer.decide(&head, &mut in_flight.pass) {
            Decision::Admit => {}
            Decision::Exempt => _ = request.extensions_mut().insert(Exempt),
            decision => return self.call_later(decision, in_flight, request, length),
        }
        in_flight.pass.begin();
        let request = match in_flight.pass.has_body_rules() {
            false => Intake::plain_request(request),
            true => guarded(&mut in_flight, request),
        };
        ResponseFuture::running(self.inner.call(request), in_flight)
    }
}

#[inline(never)]
fn guarded<B, I>(in_flight: &mut InFlight<impl Pass>, request: Request<B>) -> Request<I>
where
    B: Body<Data = Bytes> + Send + 'static,
    B::Error: Into<BoxError>,
    I: Intake<B>,
{
    let drain = Drain::of(&request);
    let (parts, body) = request.into_parts();
    let body = in_flight.guard(RequestBody::plain(body), &(&parts).into(), drain);
    Request::from_parts(parts, I::wrapped(body))
}

impl<S: Clone, L: Gate> Weir<S, L> {
    /// For a request that is refused or must wait, and so does not use the inner service now.
    #[inline(never)]
    fn call_later<B>(
        &mut self,
        decision: Decision,
        in_flight: InFlight<L::Pass>,
        request: Request<B>,
        length: Option<u64>,
    ) -> ResponseFuture<S, L, Request<L::Body<B>>>
    where
        S: Service<Request<L::Body<B>>>,
        B: Body<Data = Bytes> + Send + 'static,
        B::Error: Into<BoxError>,
    {
        // The instance that reported ready may have a reservation, which others could use.
        self.inner = self.inner.clone();
        let drain = Drain::of(&request);
        let (parts, body) = request.into_parts();
        let body = RequestBody::plain(body);
        if let Decision::Refuse(refused) = decision {
            drop(in_flight);
            body.discard(drain);
            let protocol = in_flight::protocol(&RequestHead::from(&parts));
            return ResponseFuture::refused(refused.respond(protocol));
        }
        let layer = self.layer.clone();
        ResponseFuture::wait(self.inner.clone(), async move {
            let mut head = (parts, length);
            let followed = in_flight.follow(&layer, decision, &mut head, body, drain);
            let (in_flight, body) = followed.await?;
            Ok((
                Request::from_parts(head.0, Intake::wrapped(body)),
                in_flight,
            ))
        })
    }
}
