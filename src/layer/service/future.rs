use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{HeaderName, Response, StatusCode};
use pin_project_lite::pin_project;
use tower_service::Service;

use super::{ResponseBody, Visit};
use crate::layer::gate::{Answer, Gate};
use crate::rejection::{HeaderSink, Rejection};

type Settled<Q, P> = Result<(Q, Visit<P>), Response<Bytes>>;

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
        state: State<S, Q, L::Pass>,
    }
}

enum State<S, Q, P> {
    Running(Visit<P>),
    /// Boxed, to keep the future of an admitted request small.
    Detour(Box<Detour<S, Q, P>>),
    Done,
}

enum Detour<S, Q, P> {
    Refused(Response<Bytes>),
    Waiting(S, Pin<Box<dyn Future<Output = Settled<Q, P>> + Send>>),
    Admitted(S, Q, Visit<P>),
}

impl<S: Service<Q>, L: Gate, Q> ResponseFuture<S, L, Q> {
    #[inline]
    pub(super) fn run(inner: &mut S, request: Q, mut visit: Visit<L::Pass>) -> Self {
        visit.begin();
        Self {
            running: Some(inner.call(request)),
            state: State::Running(visit),
        }
    }

    pub(super) fn refused(response: Response<Bytes>) -> Self {
        Self::detour(Detour::Refused(response))
    }

    pub(super) fn wait(
        inner: S,
        settled: impl Future<Output = Settled<Q, L::Pass>> + Send + 'static,
    ) -> Self {
        Self::detour(Detour::Waiting(inner, Box::pin(settled)))
    }

    fn detour(detour: Detour<S, Q, L::Pass>) -> Self {
        Self {
            running: None,
            state: State::Detour(Box::new(detour)),
        }
    }

    /// Ready with a refusal, or with `None` once the inner service has been called.
    #[inline(never)]
    fn poll_detour(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Response<Bytes>>, S::Error>> {
        let mut this = self.project();
        loop {
            let State::Detour(detour) = this.state else {
                panic!("ResponseFuture polled after completion");
            };
            let settled = match &mut **detour {
                Detour::Refused(response) => Some(Err(std::mem::take(response))),
                Detour::Waiting(_, settled) => Some(ready!(settled.as_mut().poll(cx))),
                Detour::Admitted(inner, ..) => {
                    if let Err(error) = ready!(inner.poll_ready(cx)) {
                        *this.state = State::Done;
                        return Poll::Ready(Err(error));
                    }
                    None
                }
            };
            let State::Detour(mut detour) = std::mem::replace(this.state, State::Done) else {
                continue;
            };
            match (*detour, settled) {
                (_, Some(Err(refusal))) => return Poll::Ready(Ok(Some(refusal))),
                (Detour::Waiting(inner, _), Some(Ok((request, visit)))) => {
                    *detour = Detour::Admitted(inner, request, visit);
                    *this.state = State::Detour(detour);
                }
                (Detour::Admitted(mut inner, request, mut visit), _) => {
                    visit.begin();
                    this.running.set(Some(inner.call(request)));
                    *this.state = State::Running(visit);
                    return Poll::Ready(Ok(None));
                }
                _ => {}
            }
        }
    }
}

impl<S, L, Q, R> Future for ResponseFuture<S, L, Q>
where
    S: Service<Q, Response = Response<R>>,
    L: Gate,
{
    type Output = Result<Response<ResponseBody<R, L>>, S::Error>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if self.running.is_none()
            && let Some(refusal) = ready!(self.as_mut().poll_detour(cx))?
        {
            return Poll::Ready(Ok(refusal.map(ResponseBody::refusal)));
        }
        let this = self.project();
        let running = this.running.as_pin_mut();
        let result = ready!(running.expect("the detour ends in a call").poll(cx));
        let State::Running(visit) = std::mem::replace(this.state, State::Done) else {
            panic!("ResponseFuture polled after completion");
        };
        if let Some(mut refusal) = visit.refusal() {
            visit.end(&mut refusal);
            return Poll::Ready(Ok(refusal.map(ResponseBody::refusal)));
        }
        let mut response = result?;
        let held = visit.end(&mut response);
        Poll::Ready(Ok(response.map(|body| ResponseBody::inner(body, held))))
    }
}

impl<S: Service<Q>, L: Gate, Q> fmt::Debug for ResponseFuture<S, L, Q> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}

impl<B> Answer for Response<B> {
    #[inline]
    fn http_status(&self) -> StatusCode {
        self.status()
    }

    #[inline]
    fn rejection(&self) -> Option<Rejection> {
        self.extensions().get().cloned()
    }
}

impl<B> HeaderSink for Response<B> {
    #[inline]
    fn get(&self, name: &'static HeaderName) -> Option<&[u8]> {
        HeaderSink::get(self.headers(), name)
    }

    #[inline]
    fn set(&mut self, name: &'static HeaderName, value: Bytes) {
        self.headers_mut().set(name, value);
    }
}
