use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::door::Entry;

/// Time for released waiters to get their refusals before a block closes the connection.
const GRACE: Duration = Duration::from_millis(500);

/// An admitted connection. It counts as open until it is dropped.
pub struct Connection {
    stream: TcpStream,
    fate: Fate,
    entry: Entry,
}

enum Fate {
    Exempt,
    OpenUntil(Pin<Box<dyn Future<Output = ()> + Send + Sync>>),
    Closed,
}

impl Connection {
    /// The socket, for options such as `set_nodelay`.
    pub fn get_ref(&self) -> &TcpStream {
        &self.stream
    }

    pub(super) fn new(stream: TcpStream, entry: Entry) -> Self {
        let switch = entry.door.switch.clone();
        let blocked = async move {
            // One that came in during a block stays if that is lifted within its grace.
            if switch.is_on() {
                tokio::time::sleep(GRACE).await;
                if switch.is_on() {
                    return;
                }
            }
            switch.until_on().await;
            tokio::time::sleep(GRACE).await;
        };
        let fate = match entry.client {
            Some(_) => Fate::OpenUntil(Box::pin(blocked)),
            None => Fate::Exempt,
        };
        Self {
            stream,
            fate,
            entry,
        }
    }

    /// The stream, unless a block has closed it. The task is woken when one does.
    fn stream(&mut self, cx: &mut Context<'_>) -> io::Result<Pin<&mut TcpStream>> {
        if let Fate::OpenUntil(blocked) = &mut self.fate
            && blocked.as_mut().poll(cx).is_ready()
        {
            self.fate = Fate::Closed;
            self.entry.door.count_blocked();
        }
        if let Fate::Closed = self.fate {
            let kind = io::ErrorKind::ConnectionAborted;
            return Err(io::Error::new(kind, "closed by the emergency block"));
        }
        Ok(Pin::new(&mut self.stream))
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream(cx)?.poll_read(cx, buf)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.stream(cx)?.poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.stream(cx)?.poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream(cx)?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

impl std::fmt::Debug for Connection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Connection").field(&self.stream).finish()
    }
}
