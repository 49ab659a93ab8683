//! The service that every layer makes, with its future and bodies.
//!
//! You rarely need to name these. Responses have a [`ResponseBody`], and `Limits` and the body,
//! throughput, memory and policy layers hand a [`RequestBody`] to the inner service. axum's
//! `Router::layer` takes both as they are. Wherever axum's own body is wanted, call `for_axum()` on
//! the layer.

mod call;
#[cfg(feature = "axum")]
mod for_axum;
mod future;
mod response_body;

use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::FutureExt;
use http::request::Parts;
use http::{Request, Response};
use http_body::Body;
use tower_service::Service;

use super::body::{BoxError, Drain, Intake, SMALL_BODY};
use super::decision::{Admission, Gate, Incoming};
use crate::rejection::Refused;
use crate::request::RequestHead;
use future::HttpCall;

pub use super::body::{RequestBody, drain_body};
#[cfg(feature = "axum")]
pub use for_axum::{AxumFuture, AxumWeir, ForAxum};
pub use future::ResponseFuture;
pub use response_body::ResponseBody;

pub(crate) use call::Call;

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

    #[inline]
    fn call(&mut self, request: Request<B>) -> Self::Future {
        self.call_with(request, Intake::wrapped, ResponseFuture::new)
    }
}

/// A request taken apart. Its head comes with the length that the body vouches for.
type Arrival<B> = Incoming<(Parts, Option<u64>), B>;

impl<S: Clone, L: Gate> Weir<S, L> {
    /// `wrap` makes the body that the inner service takes.
    #[inline(always)]
    fn call_with<B, T, F>(
        &mut self,
        request: Request<B>,
        wrap: fn(RequestBody<B>) -> T,
        into_future: impl FnOnce(HttpCall<S, Request<T>>) -> F,
    ) -> F
    where
        S: Service<Request<T>>,
        B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
        T: Intake<B> + 'static,
    {
        let (length, mut admission) = (request.body().size_hint().exact(), Admission::new());
        if self.layer.awaits_bodies() && matches!(length, Some(1..=SMALL_BODY)) {
            // A request whose body is there need not wait for it.
            let request = take_apart(request, length, true);
            let head = RequestHead::from(&request.head.0).with_exact_length(length);
            let decided = self.layer.decide(
                &head.with_arrived_body(request.body.has_arrived()),
                &mut admission,
            );
            return into_future(self.go_on(decided, admission, request, wrap));
        }
        let head = RequestHead::from(&request).with_exact_length(length);
        let decided = self.layer.decide(&head, &mut admission);
        if decided.is_ok() && admission.is_plain() {
            return into_future(Call::now(&mut self.inner, T::plain(request), admission));
        }
        into_future(self.go_on(decided, admission, take_apart(request, length, false), wrap))
    }

    #[cold]
    fn go_on<B, T: 'static>(
        &mut self,
        decided: Result<(), Refused>,
        mut admission: Admission,
        mut request: Arrival<B>,
        wrap: fn(RequestBody<B>) -> T,
    ) -> HttpCall<S, Request<T>>
    where
        S: Service<Request<T>>,
        B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        let whole =
            move |request: Arrival<B>| Request::from_parts(request.head.0, wrap(request.body));
        if let Err(refused) = decided {
            return Call::refused(&mut self.inner, request.refuse(refused, &mut admission));
        }
        if !admission.has_needs() {
            request.hand_over(&mut admission);
            return Call::now(&mut self.inner, whole(request), admission);
        }
        let admitted = async move {
            request.admit(&mut admission).await?;
            Ok((whole(request), admission))
        };
        Call::after(&mut self.inner, admitted.boxed())
    }
}

fn take_apart<B>(request: Request<B>, length: Option<u64>, takes_arrived: bool) -> Arrival<B>
where
    B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    let drain = Drain::of(&request);
    let (parts, body) = request.into_parts();
    // Looking would ask a client that expects 100 to send a body that may be refused.
    let body = match takes_arrived && !drain.expects_continue {
        true => RequestBody::take_arrived(body),
        false => RequestBody::new(body),
    };
    let head = (parts, length);
    Incoming { head, body, drain }
}
