use std::fmt;
use std::mem::take;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderName, Response, StatusCode};
use pin_project_lite::pin_project;
use tower_service::Service;

use super::{InFlight, ResponseBody};
use crate::middleware::contract::{Gate, Pass, ResponseHead};
use crate::rejection::{HeaderSink, Mapper, Rejection, Responder, Unshaped};
use crate::seldom::{Seldom, seldom};

type Decided<Q, P> = Result<(Q, InFlight<P>), Response<Bytes>>;

pin_project! {
    /// The future of a [`Weir`](super::Weir).
    ///
    /// # Cancel safety
    ///
    /// Dropping it frees the request's slots, place in a queue and reserved memory at once. Tokens
    /// go back only if the inner service had not been called.
    pub struct ResponseFuture<S, L, Q>
    where
        S: Service<Q>,
        L: Gate,
    {
        #[pin]
        running: Option<S::Future>,
        // Boxed, to keep the future of an admitted request small.
        detour: Seldom<Option<BoxedDetour<S, Q, L::Pass>>>,
        in_flight: InFlight<L::Pass>,
    }
}

pub(super) type BoxedDetour<S, Q, P> = Box<Detour<S, Q, P>>;

pub(super) enum Detour<S, Q, P> {
    Refused(Response<Bytes>),
    Waiting(S, Pin<Box<dyn Future<Output = Decided<Q, P>> + Send>>),
    Admitted(S, Q),
}

impl<S: Service<Q>, L: Gate, Q> ResponseFuture<S, L, Q> {
    #[inline(always)]
    pub(super) fn running(inner: S::Future, in_flight: InFlight<L::Pass>) -> Self {
        Self {
            running: Some(inner),
            in_flight,
            detour: Seldom::default(),
        }
    }

    #[inline(always)]
    pub(super) fn detour(detour: BoxedDetour<S, Q, L::Pass>) -> Self {
        Self {
            detour: Seldom::new(Some(detour)),
            running: None,
            in_flight: InFlight::default(),
        }
    }

    /// Ready with a refusal, or with `None` once the inner service has been called.
    #[inline(never)]
    fn poll_detour(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Response<Bytes>>, S::Error>> {
        let mut this = self.project();
        let mut detour = this
            .detour
            .take()
            .expect("ResponseFuture polled after completion");
        *detour = loop {
            *detour = match *detour {
                Detour::Refused(refusal) => return Poll::Ready(Ok(Some(refusal))),
                Detour::Waiting(inner, mut decided) => match decided.as_mut().poll(cx) {
                    Poll::Pending => break Detour::Waiting(inner, decided),
                    Poll::Ready(Err(refusal)) => Detour::Refused(refusal),
                    Poll::Ready(Ok((request, in_flight))) => {
                        *this.in_flight = in_flight;
                        Detour::Admitted(inner, request)
                    }
                },
                Detour::Admitted(mut inner, request) => match inner.poll_ready(cx) {
                    Poll::Pending => break Detour::Admitted(inner, request),
                    Poll::Ready(Err(error)) => {
                        *this.in_flight = InFlight::default();
                        return Poll::Ready(Err(error));
                    }
                    Poll::Ready(Ok(())) => {
                        this.in_flight.pass.begin();
                        this.running.set(Some(inner.call(request)));
                        return Poll::Ready(Ok(None));
                    }
                },
            };
        };
        **this.detour = Some(detour);
        Poll::Pending
    }
}

impl<S, L, Q, R> Future for ResponseFuture<S, L, Q>
where
    S: Service<Q, Response = Response<R>>,
    L: Gate,
{
    type Output = Result<Response<ResponseBody<R, L>>, S::Error>;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.poll_with(cx, ResponseBody::inner, |refusal| refusal)
    }
}

impl<S, L, Q, R> ResponseFuture<S, L, Q>
where
    S: Service<Q, Response = Response<R>>,
    L: Gate,
{
    /// `wrap` makes the inner response's body. Each move of a response costs as much as the limiter
    /// does, so it is changed in place, and moved once.
    #[inline(always)]
    pub(super) fn poll_with<T>(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        wrap: impl FnOnce(R, <L::Pass as Pass>::Retained) -> T,
        wrap_refusal: impl FnOnce(ResponseBody<R, L>) -> T,
    ) -> Poll<Result<Response<T>, S::Error>> {
        let refusal = if seldom(self.running.is_none())
            && let Some(refusal) = ready!(self.as_mut().poll_detour(cx))?
        {
            refusal
        } else {
            let this = self.project();
            let (running, in_flight) = (this.running.as_pin_mut(), this.in_flight);
            let mut polled = running.expect("the detour ends in a call").poll(cx);
            let response = match &mut polled {
                Poll::Pending => return Poll::Pending,
                Poll::Ready(result) => result.as_mut().ok(),
            };
            let is_usual = !in_flight.has_guarded_body()
                && response
                    .as_ref()
                    .is_some_and(|it| it.extensions().is_empty());
            if seldom(!is_usual)
                && let Some(refusal) = replacement(in_flight, response)
            {
                refusal
            } else {
                let retained = match &mut polled {
                    Poll::Ready(Ok(response)) => in_flight.pass.end(response),
                    _ => Default::default(),
                };
                let wrap = |body| wrap(body, retained);
                return polled.map_ok(|response| response.map(wrap));
            }
        };
        Poll::Ready(Ok(ResponseBody::refusal(refusal).map(wrap_refusal)))
    }
}

/// Ends the pass if the inner service has failed, or if its response gives way to a refusal.
#[inline(never)]
fn replacement<P: Pass, R>(
    in_flight: &mut InFlight<P>,
    response: Option<&mut Response<R>>,
) -> Option<Response<Bytes>> {
    let mut refusal = match (in_flight.refusal(), response) {
        (Some(refusal), _) => refusal,
        (None, Some(response)) => reshape(response, in_flight.pass.mapper()?)?,
        (None, None) => {
            *in_flight = InFlight::default();
            return None;
        }
    };
    in_flight.pass.end(&mut refusal);
    Some(refusal)
}

/// Gives a handler's own refusal the layer's format, and keeps what else was put in its head.
fn reshape<R>(own: &mut Response<R>, mapper: &Mapper) -> Option<Response<Bytes>> {
    own.extensions_mut().remove::<Unshaped>()?;
    let (mut head, text) = Responder::reshape(mapper, own.rejection()?, own.status()).into_parts();
    let mut headers = take(own.headers_mut());
    for of_body in [CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE] {
        headers.remove(of_body);
    }
    headers.extend(head.headers);
    head.headers = headers;
    head.extensions.extend(take(own.extensions_mut()));
    Some(Response::from_parts(head, text))
}

impl<S: Service<Q>, L: Gate, Q> fmt::Debug for ResponseFuture<S, L, Q> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}

impl<B> ResponseHead for Response<B> {
    #[inline]
    fn http_status(&self) -> StatusCode {
        self.status()
    }

    #[inline]
    fn rejection(&self) -> Option<Rejection> {
        self.extensions().get().cloned()
    }

    fn header(&self, name: &HeaderName) -> Option<&[u8]> {
        self.headers().get(name).map(|value| value.as_bytes())
    }
}

impl<B> HeaderSink for Response<B> {
    #[inline]
    fn get(&self, name: &'static HeaderName) -> Option<&[u8]> {
        HeaderSink::get(self.headers(), name)
    }

    fn lines(&self, name: &'static HeaderName) -> Vec<&[u8]> {
        self.headers().lines(name)
    }

    #[inline(always)]
    fn set(&mut self, name: &'static HeaderName, value: &[u8]) {
        self.headers_mut().set(name, value);
    }
}
