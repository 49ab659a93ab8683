use std::convert::Infallible;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use actix_web::body::{BodySize, EitherBody, MessageBody};
use bytes::Bytes;
use pin_project_lite::pin_project;

use super::convert::UploadEnd;
use crate::middleware::decision::{Admission, Gate};

pin_project! {
    /// The inner service's body, or that of a refusal.
    ///
    /// It holds the request's slots and reserved memory until it ends, fails or is dropped.
    pub struct ResponseBody<B, L>
    where
        L: Gate,
    {
        #[pin]
        body: EitherBody<B, Refusal>,
        kept: Option<Admission>,
        layer: PhantomData<fn() -> L>,
    }
}

impl<B, L: Gate> ResponseBody<B, L> {
    #[inline]
    pub(super) fn inner(body: B, kept: Option<Admission>) -> Self {
        let (body, layer) = (EitherBody::left(body), PhantomData);
        Self { body, kept, layer }
    }

    pub(super) fn refusal(text: Bytes, upload_end: UploadEnd) -> Self {
        Self {
            body: EitherBody::right(Refusal { text, upload_end }),
            kept: None,
            layer: PhantomData,
        }
    }
}

impl<B: MessageBody + 'static, L: Gate> MessageBody for ResponseBody<B, L> {
    type Error = Box<dyn std::error::Error>;

    #[inline]
    fn size(&self) -> BodySize {
        self.body.size()
    }

    #[inline]
    fn poll_next(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, Self::Error>>> {
        let this = self.project();
        let Some(kept) = this.kept else {
            return this.body.poll_next(cx).map_err(Into::into);
        };
        if kept.unsent_len() > 0 {
            return kept.poll_piece(cx).map(|piece| Some(Ok(piece)));
        }
        kept.note_read();
        ready!(kept.poll_resume(cx));
        let size = kept.has_outflow().then(|| this.body.size());
        let next = ready!(this.body.poll_next(cx));
        match &next {
            Some(Ok(chunk)) if size.is_some() && !chunk.is_empty() => {
                let is_whole = size == Some(BodySize::Sized(chunk.len() as u64));
                kept.hold(chunk.clone(), is_whole);
                return kept.poll_piece(cx).map(|piece| Some(Ok(piece)));
            }
            Some(Ok(chunk)) => kept.handed_over(chunk.len()),
            last => {
                kept.set_finished(last.is_none());
                *this.kept = None;
            }
        }
        Poll::Ready(next).map_err(Into::into)
    }

    /// actix-web takes a body that is already in memory this way, and that is its end.
    #[inline]
    fn try_into_bytes(self) -> Result<Bytes, Self> {
        if self.kept.as_ref().is_some_and(|kept| kept.has_outflow()) {
            return Err(self);
        }
        let Self { body, kept, layer } = self;
        body.try_into_bytes()
            .map_err(|body| Self { body, kept, layer })
    }
}

/// Sends its text at once, but ends only when the refused upload has been read off: actix-web
/// closes the connection soon after a response ends, which resets a client that still writes.
struct Refusal {
    text: Bytes,
    upload_end: UploadEnd,
}

impl MessageBody for Refusal {
    type Error = Infallible;

    fn size(&self) -> BodySize {
        self.text.size()
    }

    fn poll_next(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, Infallible>>> {
        if !self.text.is_empty() {
            return Poll::Ready(Some(Ok(std::mem::take(&mut self.text))));
        }
        if let Some(end) = &mut self.upload_end {
            ready!(Pin::new(end).poll(cx)).ok();
            self.upload_end = None;
        }
        Poll::Ready(None)
    }

    fn try_into_bytes(self) -> Result<Bytes, Self> {
        match self.upload_end {
            None => Ok(self.text),
            Some(_) => Err(self),
        }
    }
}
