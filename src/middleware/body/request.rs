use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http::Request;
use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;

use super::guard::Guard;
use super::{BoxError, Drain, Pinned};

pin_project! {
    /// A request's body, byte for byte, under the caps and the pace of a layer.
    ///
    /// If it breaks a rule, reading it fails with a [`Rejection`](crate::Rejection), and the layer
    /// replaces whatever the handler answers with that refusal.
    ///
    /// If the compiler names this type in an error on axum, call `for_axum()` on the layer.
    pub struct RequestBody<B> {
        #[pin]
        kind: Kind<B>,
    }
}

pin_project! {
    #[project = KindProjection]
    enum Kind<B> {
        Plain { #[pin] body: B },
        // It had all arrived, in one chunk.
        Whole { chunk: Option<Bytes> },
        Guarded { guard: Box<Guard<B>> },
    }
}

/// The body that the inner service gets for a `B`: that itself, or a [`RequestBody`].
pub trait Intake<B>: Sized {
    /// For a request whose body is under no rules.
    fn plain(request: Request<B>) -> Request<Self>;

    fn wrapped(body: RequestBody<B>) -> Self;
}

impl<B> Intake<B> for B {
    fn plain(request: Request<B>) -> Request<B> {
        request
    }

    fn wrapped(body: RequestBody<B>) -> B {
        let plain = body.into_plain();
        plain.expect("a layer that keeps the body's type has no rules")
    }
}

impl<B> Intake<B> for RequestBody<B> {
    fn plain(request: Request<B>) -> Request<Self> {
        request.map(Self::new)
    }

    fn wrapped(body: Self) -> Self {
        body
    }
}

impl<B> RequestBody<B> {
    pub(crate) fn new(body: B) -> Self {
        let kind = Kind::Plain { body };
        Self { kind }
    }

    /// The body as it came, if nothing has been done to it.
    pub(crate) fn into_plain(self) -> Result<B, Self> {
        match self.kind {
            Kind::Plain { body } => Ok(body),
            kind => Err(Self { kind }),
        }
    }

    fn take(&mut self) -> Kind<B> {
        std::mem::replace(&mut self.kind, Kind::Whole { chunk: None })
    }
}

impl<B> RequestBody<B>
where
    B: Body<Data = Bytes>,
    B::Error: Into<BoxError>,
{
    /// Takes what has arrived of `body`. It allocates only if that is not all.
    #[inline]
    pub(crate) fn take_arrived(body: B) -> Self
    where
        B: 'static,
    {
        let mut body = Pinned::in_spare_box(body);
        let first = Pin::new(&mut body).poll_frame(&mut Context::from_waker(Waker::noop()));
        let kind = match first.map_err(Into::into) {
            Poll::Ready(Some(Ok(frame))) if frame.is_data() && body.is_end_stream() => {
                body.recycle();
                let chunk = frame.into_data().ok();
                Kind::Whole { chunk }
            }
            Poll::Ready(first) => Kind::Guarded {
                guard: Guard::new(Some(body), Some(first)),
            },
            Poll::Pending => Kind::Guarded {
                guard: Guard::new(Some(body), None),
            },
        };
        Self { kind }
    }

    pub(crate) fn has_arrived(&self) -> bool {
        matches!(self.kind, Kind::Whole { .. })
    }

    /// Puts the body behind a guard, unless it has one.
    pub(crate) fn guard(&mut self) -> &mut Guard<B> {
        let guard = match self.take() {
            Kind::Plain { body } => Guard::new(Some(Pinned::new(body)), None),
            Kind::Whole { chunk } => Guard::new(None, chunk.map(|it| Some(Ok(Frame::data(it))))),
            Kind::Guarded { guard } => guard,
        };
        self.kind = Kind::Guarded { guard };
        let Kind::Guarded { guard } = &mut self.kind else {
            unreachable!("it was just set");
        };
        guard
    }

    pub(crate) fn discard(&mut self, drain: Drain<B>) {
        match self.take() {
            Kind::Plain { body } if body.is_end_stream() => {}
            Kind::Plain { body } => drain.start(|| Pinned::new(body)),
            Kind::Whole { .. } => {}
            Kind::Guarded { guard } => guard.discard(drain),
        }
    }
}

impl<B> Body for RequestBody<B>
where
    B: Body<Data = Bytes>,
    B::Error: Into<BoxError>,
{
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match self.project().kind.project() {
            KindProjection::Plain { body } => body.poll_frame(cx).map_err(Into::into),
            KindProjection::Whole { chunk } => {
                Poll::Ready(chunk.take().map(|it| Ok(Frame::data(it))))
            }
            KindProjection::Guarded { guard } => guard.poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.kind {
            Kind::Plain { body } => body.is_end_stream(),
            Kind::Whole { chunk } => chunk.is_none(),
            Kind::Guarded { guard } => guard.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.kind {
            Kind::Plain { body } => body.size_hint(),
            Kind::Whole { chunk } => {
                SizeHint::with_exact(chunk.as_ref().map_or(0, Bytes::len) as u64)
            }
            Kind::Guarded { guard } => guard.size_hint(),
        }
    }
}

impl<B> fmt::Debug for RequestBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RequestBody").finish_non_exhaustive()
    }
}
