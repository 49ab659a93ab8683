//! The body of an HTTP/2 request.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::RecvStream;
use http::HeaderMap;
use http::header::CONTENT_LENGTH;
use http_body::{Body, Frame, SizeHint};

use super::window::{LargeUpload, NARROW, Window};

/// More than is read ahead of a body of unknown length, whose request may then wait.
const FLOWING: u64 = 96 << 10;

pub struct Upload {
    stream: RecvStream,
    /// h2 holds the client to it.
    declared: Option<u64>,
    read: u64,
    large: Option<LargeUpload>,
}

impl Upload {
    pub(super) fn new(stream: RecvStream, headers: &HeaderMap, window: &Window) -> Self {
        let declared = match stream.is_end_stream() {
            true => Some(0),
            false => headers
                .get(CONTENT_LENGTH)
                .and_then(|it| it.to_str().ok()?.parse().ok()),
        };
        Self {
            stream,
            declared,
            read: 0,
            large: declared
                .is_none_or(|bytes| bytes > NARROW.into())
                .then(|| window.add_upload()),
        }
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let this = &mut *self;
        let Some(data) = ready!(this.stream.poll_data(cx)?) else {
            this.large = None;
            let trailers = ready!(this.stream.poll_trailers(cx));
            return Poll::Ready(trailers.transpose().map(|it| it.map(Frame::trailers)));
        };
        this.stream.flow_control().release_capacity(data.len()).ok();
        this.read += data.len() as u64;
        let is_flowing = this.declared.is_some() || this.read > FLOWING;
        if let Some(large) = this.large.as_mut().filter(|_| is_flowing) {
            large.note_flowing();
        }
        Poll::Ready(Some(Ok(Frame::data(data))))
    }

    fn is_end_stream(&self) -> bool {
        self.stream.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let left = self.declared.map(|bytes| bytes.saturating_sub(self.read));
        left.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
