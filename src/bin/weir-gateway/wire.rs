//! The byte streams under HTTP.

use std::cell::RefCell;
use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Stream for T {}

/// Up to this size, copying a message together costs less than the kernel's way for several slices.
const MAX_GATHERED: usize = 4 << 10;

/// A socket that sends a short message in one piece.
pub struct Socket<T> {
    inner: T,
    reads_on: bool,
    /// What has been read already, and is to be read again.
    unread: Bytes,
}

impl<T> Socket<T> {
    pub fn of_client(inner: T, unread: Bytes) -> Self {
        let reads_on = false;
        Self {
            inner,
            reads_on,
            unread,
        }
    }

    /// It discards what is written once its peer has closed.
    ///
    /// An upstream may answer the head of an upload and close. hyper would stop at the failed
    /// write, with the answer still unread. Reading finds either that answer or the end.
    pub fn to_upstream(inner: T) -> Self {
        let (reads_on, unread) = (true, Bytes::new());
        Self {
            inner,
            reads_on,
            unread,
        }
    }

    fn forgive(&self, written: io::Result<usize>, length: usize) -> io::Result<usize> {
        use ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset};
        match written.as_ref().map_err(io::Error::kind) {
            Err(BrokenPipe | ConnectionAborted | ConnectionReset) if self.reads_on => Ok(length),
            _ => written,
        }
    }
}

/// Moves as much as fits.
pub fn put_some(bytes: &mut Bytes, buffer: &mut ReadBuf<'_>) {
    let count = bytes.len().min(buffer.remaining());
    buffer.put_slice(&bytes[..count]);
    bytes.advance(count);
    if bytes.is_empty() {
        *bytes = Bytes::new();
    }
}

impl<T: Stream> AsyncRead for Socket<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut self.inner).poll_read(cx, buffer);
        }
        put_some(&mut self.unread, buffer);
        Poll::Ready(Ok(()))
    }
}

impl<T: Stream> AsyncWrite for Socket<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.inner).poll_write(cx, bytes);
        written.map(|written| self.forgive(written, bytes.len()))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        thread_local!(static GATHERED: RefCell<Vec<u8>> = RefCell::default());
        let length = slices.iter().map(|slice| slice.len()).sum();
        match slices {
            [bytes] => self.poll_write(cx, bytes),
            _ if length <= MAX_GATHERED => GATHERED.with_borrow_mut(|bytes| {
                bytes.clear();
                slices
                    .iter()
                    .for_each(|slice| bytes.extend_from_slice(slice));
                self.poll_write(cx, bytes)
            }),
            _ => {
                let written = Pin::new(&mut self.inner).poll_write_vectored(cx, slices);
                written.map(|written| self.forgive(written, length))
            }
        }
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
