use std::fmt;
use std::marker::PhantomData;
use std::mem::take;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::Response;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE};
use pin_project_lite::pin_project;
use tower_service::Service;

use super::{Call, ResponseBody};
use crate::middleware::decision::{Admission, Gate};
use crate::rejection::{Mapper, Responder, ResponseHead, Unshaped};

pub(super) type HttpCall<S, Q> =
    Call<S, Q, BoxFuture<'static, Result<(Q, Admission), Response<Bytes>>>, Response<Bytes>>;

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
        call: HttpCall<S, Q>,
        layer: PhantomData<fn() -> L>,
    }
}

impl<S: Service<Q>, L: Gate, Q> ResponseFuture<S, L, Q> {
    #[inline]
    pub(super) fn new(call: HttpCall<S, Q>) -> Self {
        let layer = PhantomData;
        Self { call, layer }
    }
}

impl<S, L, Q, R> Future for ResponseFuture<S, L, Q>
where
    S: Service<Q, Response = Response<R>>,
    L: Gate,
{
    type Output = Result<Response<ResponseBody<R, L>>, S::Error>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.poll_with(cx, ResponseBody::inner, |refusal| refusal)
    }
}

impl<S, L, Q, R> ResponseFuture<S, L, Q>
where
    S: Service<Q, Response = Response<R>>,
    L: Gate,
{
    /// `wrap` makes the body of the inner service's response, with what that has to keep.
    #[inline(always)]
    pub(super) fn poll_with<T>(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        wrap: impl FnOnce(R, Option<Admission>) -> T,
        wrap_refusal: fn(ResponseBody<R, L>) -> T,
    ) -> Poll<Result<Response<T>, S::Error>> {
        let refused = |refusal| Ok(ResponseBody::refusal(refusal).map(wrap_refusal));
        let answered = |mut result: Result<Response<R>, _>, admission: Admission| {
            let own = || reshape(result.as_mut().ok()?, admission.mapper.as_ref()?);
            if let Some(mut refusal) = admission.body_refusal().or_else(own) {
                admission.answer(&mut refusal);
                return refused(refusal);
            }
            let kept = result.as_mut().ok().and_then(|it| admission.answer(it));
            result.map(|response| response.map(|body| wrap(body, kept)))
        };
        self.project().call.poll(cx, answered, refused)
    }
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
