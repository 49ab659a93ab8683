use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use futures_util::task::AtomicWaker;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::departure::Departure;
use super::door::Entry;

/// Time for released waiters to get their refusals before a block closes the connection.
const GRACE: Duration = Duration::from_millis(500);

/// An admitted connection. It counts as open until it is dropped.
pub struct Connection {
    stream: TcpStream,
    fate: Fate,
    departure: Option<Departure>,
    entry: Entry,
}

enum Fate {
    Exempt,
    Open {
        blocked: Pin<Box<dyn Future<Output = ()> + Send + Sync>>,
        tasks: Arc<Tasks>,
        wakes_both: Waker,
    },
    Closed,
}

/// The two halves may be in two tasks, and a future wakes only the last one to poll it.
#[derive(Default)]
struct Tasks {
    wakers: [AtomicWaker; 2],
    /// `blocked` has been polled, and has not asked to be polled again.
    is_asleep: AtomicBool,
}

enum Half {
    Read,
    Write,
}

impl Wake for Tasks {
    fn wake(self: Arc<Self>) {
        self.is_asleep.store(false, SeqCst);
        self.wakers.iter().for_each(AtomicWaker::wake);
    }
}

impl Connection {
    /// The socket, for options such as `set_nodelay`.
    pub fn get_ref(&self) -> &TcpStream {
        &self.stream
    }

    /// Makes flushing fail once the client has closed its side while the server is not reading. A
    /// request whose body lies unread then leaves its queue, as one with no body does.
    ///
    /// It suits hyper with its default of no half-closing, and `axum::serve` has it on. On Unix
    /// only. Such a connection takes a second file descriptor, and the close of a client that has
    /// more to send than the socket's buffer holds cannot be seen.
    pub fn fail_when_client_leaves(&mut self) {
        self.departure = Some(Departure::Reading);
    }

    pub(super) fn new(stream: TcpStream, entry: Entry) -> Self {
        let switch = entry.door.switch.clone();
        let blocked = async move {
            // One that came in during a block stays if that is lifted within its grace.
            if switch.is_blocked() {
                tokio::time::sleep(GRACE).await;
                if switch.is_blocked() {
                    return;
                }
            }
            switch.until_on().await;
            tokio::time::sleep(GRACE).await;
        };
        let fate = match entry.client {
            Some(_) => {
                let tasks = Arc::<Tasks>::default();
                Fate::Open {
                    blocked: Box::pin(blocked),
                    wakes_both: tasks.clone().into(),
                    tasks,
                }
            }
            None => Fate::Exempt,
        };
        Self {
            stream,
            fate,
            departure: None,
            entry,
        }
    }

    /// The stream, unless a block has closed it. The task is woken when one does.
    fn stream(&mut self, half: Half, cx: &mut Context<'_>) -> io::Result<Pin<&mut TcpStream>> {
        if let Fate::Open {
            blocked,
            tasks,
            wakes_both,
        } = &mut self.fate
        {
            tasks.wakers[half as usize].register(cx.waker());
            let is_due = !tasks.is_asleep.load(SeqCst) && !tasks.is_asleep.swap(true, SeqCst);
            if is_due
                && blocked
                    .as_mut()
                    .poll(&mut Context::from_waker(wakes_both))
                    .is_ready()
            {
                wakes_both.wake_by_ref();
                self.fate = Fate::Closed;
                self.entry.door.count_blocked();
                // A task that is busy elsewhere may keep the other half, and so the socket.
                let _ = Pin::new(&mut self.stream).poll_shutdown(cx);
            }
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
        let read = self.stream(Half::Read, cx)?.poll_read(cx, buf);
        self.departure.iter_mut().for_each(|it| it.note_read(&read));
        read
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.stream(Half::Write, cx)?.poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.stream(Half::Write, cx)?.poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self {
            stream, departure, ..
        } = &mut *self;
        if departure
            .as_mut()
            .is_some_and(|it| it.poll(stream, cx).is_ready())
        {
            let left = io::Error::new(io::ErrorKind::ConnectionAborted, "the client has left");
            return Poll::Ready(Err(left));
        }
        self.stream(Half::Write, cx)?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(feature = "tonic")]
impl tonic::transport::server::Connected for Connection {
    type ConnectInfo = tonic::transport::server::TcpConnectInfo;

    fn connect_info(&self) -> Self::ConnectInfo {
        self.stream.connect_info()
    }
}

impl std::fmt::Debug for Connection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Connection").field(&self.stream).finish()
    }
}
