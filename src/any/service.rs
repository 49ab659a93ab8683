use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;
use pin_project_lite::pin_project;
use tower_service::Service;

use super::AnyLayer;
use super::pass::{CallPass, Ending, Entry};
use crate::Rejection;
use crate::middleware::body::BoxError;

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
        running: Option<S::Future>,
        pass: CallPass,
        detour: Option<Box<Detour<S, Req>>>,
    }
}

struct Detour<S, Req> {
    inner: S,
    request: Req,
    /// `None` once the call has been admitted.
    decided: Option<BoxFuture<'static, Result<CallPass, Rejection>>>,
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
        let mut pass = CallPass::default();
        let decided: BoxFuture<'static, _> = match self.layer.enter(&request, &mut pass) {
            Ok(Entry::Admitted) => {
                pass.begin();
                return ResponseFuture {
                    running: Some(self.inner.call(request)),
                    pass,
                    detour: None,
                };
            }
            Ok(Entry::Waiting) => Box::pin(pass.wait()),
            Err(rejection) => Box::pin(std::future::ready(Err(rejection))),
        };
        // The instance that reported ready may have a reservation, which others could use.
        self.inner = self.inner.clone();
        ResponseFuture {
            running: None,
            pass: CallPass::default(),
            detour: Some(Box::new(Detour {
                inner: self.inner.clone(),
                request,
                decided: Some(decided),
            })),
        }
    }
}

impl<S, Req> Future for ResponseFuture<S, Req>
where
    S: Service<Req>,
    S::Error: Into<BoxError>,
{
    type Output = Result<S::Response, BoxError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        if let Some(detour) = this.detour {
            if let Some(decided) = &mut detour.decided {
                *this.pass = ready!(decided.as_mut().poll(cx))?;
                detour.decided = None;
            }
            if let Err(error) = ready!(detour.inner.poll_ready(cx)) {
                *this.pass = CallPass::default();
                return Poll::Ready(Err(error.into()));
            }
        }
        if let Some(mut detour) = this.detour.take() {
            this.pass.begin();
            this.running.set(Some(detour.inner.call(detour.request)));
        }
        let running = this.running.as_pin_mut();
        let result = ready!(running.expect("the detour ends in a call").poll(cx));
        let result = result.map_err(Into::into);
        this.pass.end(match &result {
            Ok(_) => Ending::Done,
            Err(error) => error.downcast_ref().map_or(Ending::Failed, Ending::Refused),
        });
        Poll::Ready(result)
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
