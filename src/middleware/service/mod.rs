//! The service that every layer makes, with its future and bodies.
//!
//! You rarely need to name these. Responses have a [`ResponseBody`], and `Limits` and the body,
//! throughput, memory and policy layers hand a [`RequestBody`] to the inner service. axum's
//! `Router::layer` takes both as they are. Wherever axum's own body is wanted, call `for_axum()` on
//! the layer.

mod deadline;
#[cfg(feature = "axum")]
mod for_axum;
mod future;
mod in_flight;
mod response_body;

use std::marker::PhantomData;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use http_body::Body;
use tower_service::Service;

use super::body::{BoxError, Drain, Intake, SMALL_BODY};
use super::contract::{Decision, Gate, Pass};
use crate::request::{Exempt, HeadOwner, RequestHead};
use future::{BoxedDetour, Detour};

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
    fn call(&mut self, request: Request<B>) -> Self::Future {
        self.call_with::<B, AsGate<L>, _>(request, |future| future)
    }
}

/// Makes the body that the inner service takes.
trait Handover<B>: 'static {
    type Body;

    fn plain(request: Request<B>) -> Request<Self::Body>;
    fn wrapped(body: RequestBody<B>) -> Self::Body;
}

/// The type that the gate names.
struct AsGate<L>(PhantomData<L>);

impl<B, L: Gate> Handover<B> for AsGate<L> {
    type Body = L::Body<B>;

    #[inline(always)]
    fn plain(request: Request<B>) -> Request<Self::Body> {
        Intake::plain_request(request)
    }

    fn wrapped(body: RequestBody<B>) -> Self::Body {
        Intake::wrapped(body)
    }
}

/// A request for the inner service now, or what comes first.
type Way<S, Q, P> = Result<(Q, InFlight<P>), BoxedDetour<S, Q, P>>;

/// A request taken apart.
struct Arrival<B> {
    /// With the length that the body vouches for.
    head: (Parts, Option<u64>),
    body: RequestBody<B>,
    drain: Drain<B>,
}

impl<B: Body<Data = Bytes> + Send + 'static> Arrival<B> {
    #[inline]
    fn of(request: Request<B>, length: Option<u64>) -> Self {
        let drain = Drain::of(&request);
        let (parts, body) = request.into_parts();
        let (head, body) = ((parts, length), RequestBody::plain(body));
        Self { head, body, drain }
    }
}

impl<S: Clone, L: Gate> Weir<S, L> {
    /// `wrap` is applied on each way out, or the future would be copied where they meet.
    #[inline(always)]
    fn call_with<B, H: Handover<B>, F>(
        &mut self,
        mut request: Request<B>,
        wrap: impl FnOnce(ResponseFuture<S, L, Request<H::Body>>) -> F,
    ) -> F
    where
        S: Service<Request<H::Body>>,
        B: Body<Data = Bytes> + Send + 'static,
        B::Error: Into<BoxError>,
    {
        let exact = || request.body().size_hint().exact();
        let length = self.layer.reads_length().then(exact).flatten();
        let way = if self.layer.awaits_bodies() && matches!(length, Some(1..=SMALL_BODY)) {
            self.decide_with_small_body::<B, H>(request, length)
        } else {
            let head = RequestHead::from(&request).with_exact_length(length);
            let mut in_flight = InFlight::<L::Pass>::default();
            let decision = self.layer.decide(&head, &mut in_flight.pass);
            if matches!(decision, Decision::Admit | Decision::Exempt)
                && in_flight.is_plain(&self.layer)
            {
                if let Decision::Exempt = decision {
                    request.extensions_mut().insert(Exempt);
                }
                // It owns nothing, and dropping it would take a call.
                std::mem::forget(decision);
                in_flight.pass.begin();
                let running = self.inner.call(H::plain(request));
                return wrap(ResponseFuture::running(running, in_flight));
            }
            self.take_apart::<B, H>(decision, in_flight, request, length)
        };
        // The future is made here, or it would be copied once more for every request.
        wrap(match way {
            Ok((request, in_flight)) => {
                ResponseFuture::running(self.inner.call(request), in_flight)
            }
            Err(detour) => ResponseFuture::detour(detour),
        })
    }

    /// Looks first whether the body is there, so that a request which need not wait does not.
    #[inline(never)]
    fn decide_with_small_body<B, H: Handover<B>>(
        &mut self,
        request: Request<B>,
        length: Option<u64>,
    ) -> Way<S, Request<H::Body>, L::Pass>
    where
        B: Body<Data = Bytes> + Send + 'static,
        B::Error: Into<BoxError>,
    {
        let mut arrival = Arrival::of(request, length);
        // Looking would ask such a client to send a body that may be refused.
        if !arrival.drain.expects_continue {
            arrival.body = Intake::<B>::into_plain(arrival.body)
                .map_or_else(|body| body, RequestBody::take_arrived);
        }
        let head = RequestHead::from(&arrival.head.0).with_exact_length(length);
        let head = head.with_arrived_body(arrival.body.has_arrived());
        let mut in_flight = InFlight::<L::Pass>::default();
        let decision = self.layer.decide(&head, &mut in_flight.pass);
        self.go_on::<B, H>(decision, in_flight, arrival)
    }

    #[cold]
    #[inline(never)]
    fn take_apart<B, H: Handover<B>>(
        &mut self,
        decision: Decision,
        in_flight: InFlight<L::Pass>,
        request: Request<B>,
        length: Option<u64>,
    ) -> Way<S, Request<H::Body>, L::Pass>
    where
        B: Body<Data = Bytes> + Send + 'static,
        B::Error: Into<BoxError>,
    {
        self.go_on::<B, H>(decision, in_flight, Arrival::of(request, length))
    }

    #[inline(never)]
    fn go_on<B, H: Handover<B>>(
        &mut self,
        decision: Decision,
        mut in_flight: InFlight<L::Pass>,
        Arrival {
            mut head,
            body,
            drain,
        }: Arrival<B>,
    ) -> Way<S, Request<H::Body>, L::Pass>
    where
        B: Body<Data = Bytes> + Send + 'static,
        B::Error: Into<BoxError>,
    {
        if let Decision::Admit | Decision::Exempt = decision {
            let body = in_flight.admit(&self.layer, decision, &mut head, body, drain);
            in_flight.pass.begin();
            let request = Request::from_parts(head.0, H::wrapped(body));
            return Ok((request, in_flight));
        }
        // The instance that reported ready may have a reservation, which others could use.
        self.inner = self.inner.clone();
        if let Decision::Refuse(refused) = decision {
            drop(in_flight);
            body.discard(drain);
            let refusal = refused.respond(head.with_head(in_flight::protocol));
            return Err(Box::new(Detour::Refused(refusal)));
        }
        let layer = self.layer.clone();
        let decided = Box::pin(async move {
            let followed = in_flight.follow(&layer, decision, &mut head, body, drain);
            let (in_flight, body) = followed.await?;
            Ok((Request::from_parts(head.0, H::wrapped(body)), in_flight))
        });
        Err(Box::new(Detour::Waiting(self.inner.clone(), decided)))
    }
}
