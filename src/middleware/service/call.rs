//! Waits until a request is admitted and the inner service is ready, and calls it.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use pin_project_lite::pin_project;
use tower_service::Service;

use crate::middleware::decision::Admission;

const DONE: &str = "ResponseFuture polled after completion";

pin_project! {
    /// `W` waits for the admission, and gives the request back or the refusal `E`.
    pub(crate) struct Call<S, Q, W, E>
    where
        S: Service<Q>,
    {
        #[pin]
        running: Option<S::Future>,
        admission: Option<Admission>,
        // Boxed, to keep the future of an admitted request small.
        before: Option<Box<Before<S, Q, W, E>>>,
    }
}

enum Before<S, Q, W, E> {
    Refused(E),
    Waiting(S, W),
    Admitted(S, Box<Q>),
}

impl<S: Service<Q> + Clone, Q, W, E> Call<S, Q, W, E>
where
    W: Future<Output = Result<(Q, Admission), E>> + Unpin,
{
    #[inline(always)]
    pub(crate) fn now(inner: &mut S, request: Q, mut admission: Admission) -> Self {
        admission.begin();
        Self {
            running: Some(admission.work(|| inner.call(request))),
            admission: Some(admission),
            before: None,
        }
    }

    pub(crate) fn refused(inner: &mut S, refusal: E) -> Self {
        Self::later(inner, Before::Refused(refusal))
    }

    /// Polls `wait` once, so that the request has its place in a queue when `call` returns.
    pub(crate) fn after(inner: &mut S, mut wait: W) -> Self {
        // A wait sets a timer, which takes a runtime.
        let has_runtime = tokio::runtime::Handle::try_current().is_ok();
        match has_runtime.then(|| (&mut wait).now_or_never()).flatten() {
            Some(Ok((request, admission))) => Self::now(inner, request, admission),
            Some(Err(refusal)) => Self::refused(inner, refusal),
            None => Self::later(inner, Before::Waiting(inner.clone(), wait)),
        }
    }

    fn later(inner: &mut S, before: Before<S, Q, W, E>) -> Self {
        // The instance that reported ready may have a reservation, which others could use.
        *inner = inner.clone();
        Self {
            running: None,
            admission: None,
            before: Some(Box::new(before)),
        }
    }
}

impl<S: Service<Q>, Q, W, E> Call<S, Q, W, E>
where
    W: Future<Output = Result<(Q, Admission), E>> + Unpin,
{
    /// Ends in `answered` with the inner service's result, or else in `refused`.
    #[inline(always)]
    pub(crate) fn poll<T>(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        answered: impl FnOnce(Result<S::Response, S::Error>, Admission) -> T,
        refused: impl FnOnce(E) -> T,
    ) -> Poll<T> {
        let mut readiness = Ok(());
        if self.before.is_some() {
            match ready!(self.as_mut().poll_before(cx)) {
                Ok(result) => readiness = result,
                Err(refusal) => return Poll::Ready(refused(refusal)),
            }
        }
        let this = self.project();
        let result = match readiness {
            Ok(()) => {
                let running = this.running.as_pin_mut().expect(DONE);
                ready!(
                    this.admission
                        .as_ref()
                        .expect(DONE)
                        .work(|| running.poll(cx))
                )
            }
            Err(error) => Err(error),
        };
        Poll::Ready(answered(result, this.admission.take().expect(DONE)))
    }

    /// Ready once the inner service has been called, or has failed to get ready.
    #[cold]
    fn poll_before(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Result<(), S::Error>, E>> {
        let mut this = self.project();
        let mut before = this.before.take().expect(DONE);
        *before = loop {
            *before = match *before {
                Before::Refused(refusal) => return Poll::Ready(Err(refusal)),
                Before::Waiting(inner, mut wait) => match wait.poll_unpin(cx)? {
                    Poll::Pending => break Before::Waiting(inner, wait),
                    Poll::Ready((request, admission)) => {
                        *this.admission = Some(admission);
                        Before::Admitted(inner, Box::new(request))
                    }
                },
                Before::Admitted(mut inner, request) => match inner.poll_ready(cx) {
                    Poll::Pending => break Before::Admitted(inner, request),
                    Poll::Ready(readiness) => {
                        return Poll::Ready(Ok(readiness.map(|()| {
                            let admission = this.admission.as_mut().expect(DONE);
                            admission.begin();
                            this.running
                                .set(Some(admission.work(|| inner.call(*request))));
                        })));
                    }
                },
            };
        };
        *this.before = Some(before);
        Poll::Pending
    }
}
