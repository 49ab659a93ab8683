use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use pin_project_lite::pin_project;
use tower_service::Service;

use super::AnyLayer;
use super::ending::Ending;
use crate::middleware::body::BoxError;
use crate::middleware::decision::{Admission, admit_call};
use crate::middleware::service::Call;
use crate::rejection::{Refused, Rejection};

/// The service `S` behind an [`AnyLayer`].
///
/// It is ready when `S` is, and reserves nothing until it is called. Its error is that of `S` or a
/// [`Rejection`], boxed.
pub struct AnyWeir<S, Req> {
    inner: S,
    layer: AnyLayer<Req>,
}

pin_project! {
    /// The future of an [`AnyWeir`].
    ///
    /// # Cancel safety
    ///
    /// Dropping it frees the call's slots or its place in a queue. Tokens go back only if the
    /// inner service had not been called.
    pub struct ResponseFuture<S, Req>
    where
        S: Service<Req>,
    {
        #[pin]
        call: Call<S, Req, Waiting<Req>, Refused>,
    }
}

/// Keeps the request outside the box, since it need not be `Send` or `'static`.
struct Waiting<Req> {
    request: Option<Box<Req>>,
    admitted: BoxFuture<'static, Result<Admission, Refused>>,
}

impl<Req> Future for Waiting<Req> {
    type Output = Result<(Req, Admission), Refused>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let admission = ready!(self.admitted.poll_unpin(cx))?;
        let request = self.request.take().expect("polled after completion");
        Poll::Ready(Ok((*request, admission)))
    }
}

impl<S, Req> AnyWeir<S, Req> {
    pub(super) fn new(inner: S, layer: AnyLayer<Req>) -> Self {
        Self { inner, layer }
    }
}

impl<S, Req> Service<Req> for AnyWeir<S, Req>
where
    S: Service<Req> + Clone,
    S::Error: Into<BoxError>,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = ResponseFuture<S, Req>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx).map_err(Into::into)
    }

    fn call(&mut self, request: Req) -> Self::Future {
        let mut admission = Admission::new();
        let call = match self.layer.decide(&request, &mut admission) {
            Err(refused) => Call::refused(&mut self.inner, refused),
            Ok(()) if !admission.has_needs() => Call::now(&mut self.inner, request, admission),
            Ok(()) => {
                let admitted = async move { admit_call(&mut admission).await.map(|()| admission) };
                let (request, admitted) = (Some(Box::new(request)), admitted.boxed());
                Call::after(&mut self.inner, Waiting { request, admitted })
            }
        };
        ResponseFuture { call }
    }
}

impl<S, Req> Future for ResponseFuture<S, Req>
where
    S: Service<Req>,
    S::Error: Into<BoxError>,
{
    type Output = Result<S::Response, BoxError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let answered = |result: Result<_, S::Error>, admission| {
            let result: Result<_, BoxError> = result.map_err(Into::into);
            let rejection = result.as_ref().err().and_then(|error| error.downcast_ref());
            let is_ok = result.is_ok();
            Ending { is_ok, rejection }.end(admission);
            result
        };
        let refused = |refused| Err(Rejection::from(refused).into());
        self.project().call.poll(cx, answered, refused)
    }
}

impl<S: Clone, Req> Clone for AnyWeir<S, Req> {
    fn clone(&self) -> Self {
        Self::new(self.inner.clone(), self.layer.clone())
    }
}

impl<S: fmt::Debug, Req> fmt::Debug for AnyWeir<S, Req> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AnyWeir")
            .field("inner", &self.inner)
            .field("layer", &self.layer)
            .finish()
    }
}

impl<S: Service<Req>, Req> fmt::Debug for ResponseFuture<S, Req> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
