//! Limits on connections, applied before any HTTP is read.
//!
//! ```
//! use std::net::SocketAddr;
//! use std::time::Duration;
//! use tower_weir::{Quota, listener::ConnectionLimit};
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> std::io::Result<()> {
//! let connections = ConnectionLimit::new()
//!     .max(8_000)
//!     .max_per_ip(100)
//!     .rate(Quota::per_second(1_000))
//!     .warmup(Duration::from_secs(5));
//!
//! let socket = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
//! let app = axum::Router::new().into_make_service_with_connect_info::<SocketAddr>();
//! let server = axum::serve(connections.listen(socket).for_axum(), app);
//! assert_eq!(connections.stats().open, 0);
//! # Ok(()) }
//! ```
//!
//! With plain hyper, call [`Listener::accept`] and put the `SocketAddr` in each request's
//! extensions, where [`ClientIp`](crate::key::ClientIp) finds it. A server that accepts by itself,
//! as axum-server does, can call [`ConnectionLimit::admit`].
//!
//! hyper does not see an HTTP/1 client leave while its request's body lies unread, so that request stays in
//! its queue. This listener ends it, on Unix, if all that the client sent fits the socket's buffer. That is on
//! with `axum::serve`. With plain hyper, call [`Connection::fail_when_client_leaves`].

mod connection;
mod departure;
mod door;
mod limit;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::TcpListener;

pub use connection::Connection;
pub use door::{ConnectionRejections, ConnectionStats};
pub use limit::ConnectionLimit;

/// The rest after an error such as running out of file descriptors.
const ERROR_PAUSE: Duration = Duration::from_millis(250);

/// A TCP listener behind a [`ConnectionLimit`].
#[derive(Debug)]
pub struct Listener {
    socket: TcpListener,
    limit: ConnectionLimit,
}

impl Listener {
    /// The next connection that the limit admits. Others are closed at once, and errors are logged.
    ///
    /// # Cancel safety
    ///
    /// No connection is lost if the future is dropped.
    pub async fn accept(&self) -> (Connection, SocketAddr) {
        use io::ErrorKind::{ConnectionAborted, ConnectionReset};
        loop {
            match self.socket.accept().await {
                Ok((stream, peer)) => {
                    if let Some(connection) = self.limit.admit_from(stream, peer.ip()) {
                        return (connection, peer);
                    }
                }
                Err(error) if matches!(error.kind(), ConnectionAborted | ConnectionReset) => {}
                Err(error) => {
                    tracing::error!(%error, "cannot accept a connection");
                    tokio::time::sleep(ERROR_PAUSE).await;
                }
            }
        }
    }

    /// The address that it listens on.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// The form that tonic's `serve_with_incoming` takes.
    #[cfg(feature = "tonic")]
    pub fn for_tonic(self) -> impl futures_util::Stream<Item = io::Result<Connection>> + Send {
        futures_util::stream::unfold(self, async |listener| {
            let (connection, _) = listener.accept().await;
            // tonic does the same for the sockets that it accepts itself.
            connection.get_ref().set_nodelay(true).ok();
            Some((Ok(connection), listener))
        })
    }

    /// The form that `axum::serve` takes, with `ConnectInfo<SocketAddr>` available.
    #[cfg(feature = "axum")]
    pub fn for_axum(self) -> axum::serve::TapIo<Self, fn(&mut Connection)> {
        // axum gives a foreign listener's peer address only through this wrapper.
        axum::serve::ListenerExt::tap_io(self, |_| {})
    }
}

#[cfg(feature = "axum")]
impl axum::serve::Listener for Listener {
    type Io = Connection;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Connection, SocketAddr) {
        let (mut connection, peer) = Self::accept(self).await;
        connection.fail_when_client_leaves();
        (connection, peer)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Self::local_addr(self)
    }
}
