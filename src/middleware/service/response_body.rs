use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;

use crate::middleware::body::{SMALL_BODY, with_more};
use crate::middleware::decision::{Admission, Gate};
use crate::rejection::RestOfBody;

pin_project! {
    /// The inner service's body, or that of a refusal.
    ///
    /// It holds the request's slots and reserved memory until it ends, fails or is dropped.
    ///
    /// If the compiler names this type in an error on axum, call `for_axum()` on the layer.
    pub struct ResponseBody<B, L>
    where
        L: Gate,
    {
        #[pin]
        kind: Kind<B>,
        kept: Option<Admission>,
        layer: PhantomData<fn() -> L>,
    }
}

pin_project! {
    #[project = KindProjection]
    enum Kind<B> {
        Inner { #[pin] body: B },
        // Boxed, so that stacked layers do not each add to the size of a response.
        Refusal { text: Option<Box<Text>> },
    }
}

struct Text {
    start: Bytes,
    rest: Option<RestOfBody>,
}

fn poll_text(slot: &mut Option<Box<Text>>, cx: &mut Context<'_>) -> Poll<Option<Bytes>> {
    let Some(text) = slot else {
        return Poll::Ready(None);
    };
    let chunk = match &text.rest {
        Some(rest) if text.start.is_empty() => ready!(rest.poll_next(cx)),
        _ => Some(std::mem::take(&mut text.start)),
    };
    if chunk.is_none() || text.rest.is_none() {
        *slot = None;
    }
    Poll::Ready(chunk)
}

impl<B, L: Gate> ResponseBody<B, L> {
    #[inline]
    pub(crate) fn inner(body: B, kept: Option<Admission>) -> Self {
        let (kind, layer) = (Kind::Inner { body }, PhantomData);
        Self { kind, kept, layer }
    }

    pub(crate) fn refusal(mut response: http::Response<Bytes>) -> http::Response<Self> {
        let rest = response.extensions_mut().remove();
        response.map(|start| {
            let has_text = !start.is_empty() || rest.is_some();
            Self::of_text(has_text.then(|| Box::new(Text { start, rest })))
        })
    }

    #[inline]
    fn unsent_len(&self) -> u64 {
        self.kept
            .as_ref()
            .map_or(0, |kept| kept.unsent_len() as u64)
    }

    fn of_text(text: Option<Box<Text>>) -> Self {
        Self {
            kind: Kind::Refusal { text },
            kept: None,
            layer: PhantomData,
        }
    }
}

impl<B: Body<Data = Bytes>, L: Gate> Body for ResponseBody<B, L> {
    type Data = Bytes;
    type Error = B::Error;

    #[inline]
    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        let (this, data) = (self.project(), |piece| Some(Ok(Frame::data(piece))));
        Poll::Ready(match this.kind.project() {
            KindProjection::Inner { mut body } => {
                let Some(kept) = this.kept else {
                    return body.poll_frame(cx);
                };
                if kept.unsent_len() > 0 {
                    return kept.poll_piece(cx).map(data);
                }
                // A short answer of known length is no more work, unless it turns out not to be there.
                let is_short = |bytes| bytes <= SMALL_BODY;
                let is_made = kept.note_read() && body.size_hint().exact().is_some_and(is_short);
                if !is_made {
                    ready!(kept.poll_resume(cx));
                }
                let Poll::Ready(frame) = body.as_mut().poll_frame(cx) else {
                    if is_made {
                        ready!(kept.poll_resume(cx));
                    }
                    return Poll::Pending;
                };
                if kept.has_outflow()
                    && let Some(Ok(frame)) = &frame
                    && let Some(chunk) = frame.data_ref().filter(|chunk| !chunk.is_empty())
                {
                    kept.hold(chunk.clone(), body.is_end_stream());
                    return kept.poll_piece(cx).map(data);
                }
                match &frame {
                    Some(Ok(frame)) if frame.is_data() && !body.is_end_stream() => {
                        kept.handed_over(frame.data_ref().map_or(0, Bytes::len));
                    }
                    last => {
                        kept.set_finished(!matches!(last, Some(Err(_))));
                        *this.kept = None;
                    }
                }
                frame
            }
            KindProjection::Refusal { text } => {
                ready!(poll_text(text, cx)).map(|text| Ok(Frame::data(text)))
            }
        })
    }

    #[inline]
    fn is_end_stream(&self) -> bool {
        match &self.kind {
            Kind::Inner { body } => body.is_end_stream() && self.unsent_len() == 0,
            Kind::Refusal { text } => text.is_none(),
        }
    }

    #[inline]
    fn size_hint(&self) -> SizeHint {
        match &self.kind {
            Kind::Inner { body } => match self.unsent_len() {
                0 => body.size_hint(),
                unsent => with_more(body.size_hint(), unsent),
            },
            Kind::Refusal { text: None } => SizeHint::with_exact(0),
            Kind::Refusal { text: Some(text) } => match text.rest {
                None => SizeHint::with_exact(text.start.len() as u64),
                Some(_) => SizeHint::new(),
            },
        }
    }
}

/// An empty body, for middleware such as tower-http's CORS and timeout that make their own responses.
impl<B, L: Gate> Default for ResponseBody<B, L> {
    fn default() -> Self {
        Self::of_text(None)
    }
}

impl<B, L: Gate> fmt::Debug for ResponseBody<B, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseBody").finish_non_exhaustive()
    }
}
