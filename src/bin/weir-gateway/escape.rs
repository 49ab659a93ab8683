//! Escapes the few characters in a target that engines take raw, and hyper refuses.
//!
//! It changes bytes only before the first line end of what arrives while no request's body is open.
//! Those are part of a head, whatever came before, so where a request ends is still hyper's word
//! alone. A request that is pipelined behind another is left as it is.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::activity::Activity;
use super::wire::{Stream, put_some};

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Start,
    Method,
    Path,
    Query,
    /// Until the next request.
    Past,
}

pub struct Escaping<T> {
    inner: T,
    activity: Arc<Activity>,
    place: Place,
    /// The requests that hyper had passed on when the present line began.
    requests: usize,
    /// What has not fitted the reader's buffer.
    rest: Bytes,
}

impl<T> Escaping<T> {
    pub fn new(inner: T, activity: Arc<Activity>) -> Self {
        Self {
            inner,
            activity,
            place: Place::Start,
            requests: 0,
            rest: Bytes::new(),
        }
    }

    /// `None` if the bytes can stay as they are.
    fn escape(&mut self, bytes: &[u8]) -> Option<Vec<u8>> {
        let requests = self.activity.requests_unless_body_is_open()?;
        if std::mem::replace(&mut self.requests, requests) != requests {
            self.place = Place::Start;
        }
        let (mut escaped, mut copied) = (Vec::new(), 0);
        for (at, byte) in bytes.iter().enumerate() {
            self.place = match (self.place, byte) {
                (Place::Path, b'<' | b'>' | b'`') | (Place::Query, b'"' | b'<' | b'>') => {
                    escaped.extend_from_slice(&bytes[copied..at]);
                    escaped.extend(percent_encoding::percent_encode_byte(*byte).bytes());
                    copied = at + 1;
                    continue;
                }
                (Place::Path, b'?') => Place::Query,
                (Place::Path | Place::Query, b'!'..) => continue,
                (Place::Start | Place::Method, b'A'..=b'Z') => Place::Method,
                (Place::Method, b' ') => Place::Path,
                _ => {
                    self.place = Place::Past;
                    break;
                }
            };
        }
        (copied > 0).then(|| [&escaped, &bytes[copied..]].concat())
    }
}

impl<T: Stream> AsyncRead for Escaping<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.rest.is_empty() {
            let start = buffer.filled().len();
            ready!(Pin::new(&mut self.inner).poll_read(cx, buffer))?;
            let Some(escaped) = self.escape(&buffer.filled()[start..]) else {
                return Poll::Ready(Ok(()));
            };
            buffer.set_filled(start);
            self.rest = escaped.into();
        }
        put_some(&mut self.rest, buffer);
        Poll::Ready(Ok(()))
    }
}

impl<T: Stream> AsyncWrite for Escaping<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}
