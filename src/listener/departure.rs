//! Notices a client that has left while the server is not reading.
//!
//! An HTTP/1 server learns of that by reading, and it does not read while a request's body waits
//! unread. It still flushes whenever its task is woken, so that is where it is told.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep};

/// A shorter pause is part of any upload.
const PAUSE: Duration = Duration::from_millis(50);

pub(super) enum Departure {
    /// The server waits for bytes, and so will see the end for itself.
    Reading,
    NotReading,
    Pausing(Pin<Box<Sleep>>),
    Watching(Pin<Box<dyn Future<Output = ()> + Send + Sync>>),
}

impl Departure {
    pub(super) fn note_read<T>(&mut self, read: &Poll<T>) {
        *self = match read {
            Poll::Pending => Self::Reading,
            Poll::Ready(_) => Self::NotReading,
        };
    }

    /// Ready once the client has closed its side.
    pub(super) fn poll(&mut self, stream: &TcpStream, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            match self {
                Self::Reading => return Poll::Pending,
                Self::NotReading => *self = Self::Pausing(Box::pin(sleep(PAUSE))),
                Self::Pausing(pause) => {
                    ready!(pause.as_mut().poll(cx));
                    *self = Self::watch(stream).unwrap_or(Self::Reading);
                }
                Self::Watching(closed) => {
                    ready!(closed.as_mut().poll(cx));
                    *self = Self::Reading;
                    return Poll::Ready(());
                }
            }
        }
    }

    /// It takes a second descriptor, since the first stays readable and so reports nothing more.
    #[cfg(unix)]
    fn watch(stream: &TcpStream) -> io::Result<Self> {
        use tokio::io::Interest;
        let second = std::os::fd::AsFd::as_fd(stream).try_clone_to_owned()?;
        let second = TcpStream::from_std(second.into())?;
        Ok(Self::Watching(Box::pin(async move {
            while second
                .ready(Interest::READABLE)
                .await
                .is_ok_and(|it| !it.is_read_closed())
            {
                let wait_for_more = || Err::<(), _>(io::ErrorKind::WouldBlock.into());
                second.try_io(Interest::READABLE, wait_for_more).ok();
            }
        })))
    }

    #[cfg(not(unix))]
    fn watch(_: &TcpStream) -> io::Result<Self> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
