//! Where an upstream is, and how to open a connection to it.

use std::borrow::Cow;
use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use http::uri::Authority;
use http::{HeaderValue, Uri};
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use percent_encoding::percent_decode_str;
use tokio::net::{TcpSocket, TcpStream};
use tokio::task::AbortHandle;
use tokio::time::timeout;
use tokio_util::either::Either;

use super::headers::{MAX_BYTES, MAX_LINES};
use super::reply::Fault;
use super::tls::{self, Connector};
use super::unwanted::Upload;
use super::wire::Socket;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// A scheme, a host, a port, and the path under which the server is.
pub struct Origin {
    pub is_https: bool,
    authority: Authority,
    /// Empty, or with no slash at its end.
    path: String,
}

impl Origin {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        const EXPECTED: &str = "expected http://HOST[:PORT][/PATH] or the same with https, with no query or credentials";
        let url: Uri = text.parse().map_err(|_| EXPECTED)?;
        let (Some(scheme @ ("http" | "https")), Some(authority)) =
            (url.scheme_str(), url.authority())
        else {
            return Err(EXPECTED);
        };
        if !is_host_and_port(authority) || url.query().is_some() || climbs(url.path()) {
            return Err(EXPECTED);
        }
        Ok(Self {
            is_https: scheme == "https",
            authority: authority.clone(),
            path: url.path().trim_end_matches('/').to_owned(),
        })
    }
}

/// This leaves out credentials, and a port that is no number and would read as the default.
pub fn is_host_and_port(authority: &Authority) -> bool {
    let (text, host) = (authority.as_str(), authority.host());
    !host.is_empty() && !text.contains('@') && (text == host || authority.port().is_some())
}

/// Whether some server could read a `..` segment in the path.
fn climbs(path: &str) -> bool {
    let decoded = Cow::from(percent_decode_str(path));
    decoded
        .split(|byte| b"/\\;".contains(byte))
        .any(|segment| segment == b"..")
}

/// Why there is no connection, from the least to the most telling.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Obstacle {
    Unreachable,
    Certificate,
    /// The gateway's own lack, which says nothing about the upstream.
    NoDescriptors,
}

impl Obstacle {
    pub fn of(error: &io::Error) -> Self {
        // A failed look-up of a name hides its cause, so see whether a socket can be had.
        let code = error.raw_os_error();
        let code = code.or_else(|| TcpSocket::new_v4().err()?.raw_os_error());
        match code {
            _ if tls::is_certificate_error(error) => Self::Certificate,
            // ENFILE and EMFILE, for which the standard library has no kind.
            Some(23 | 24) if cfg!(unix) => Self::NoDescriptors,
            _ => Self::Unreachable,
        }
    }
}

#[derive(Clone)]
pub struct Upstream {
    authority: Authority,
    /// With the port, also if it is the default.
    pub address: String,
    path: String,
    /// For statistics. No two have the same, or their metrics would clash.
    pub name: String,
    tls: Option<Arc<Connector>>,
}

impl Upstream {
    /// An HTTPS origin needs the `connector`.
    pub fn of_each(origins: &[Origin], connector: Option<&Arc<Connector>>) -> Vec<Self> {
        let mut upstreams = Vec::from_iter(origins.iter().map(|it| Self::new(it, connector)));
        let mut times_given = HashMap::new();
        for Self { name, .. } in &mut upstreams {
            let times = times_given.entry(name.clone()).or_insert(0);
            *times += 1;
            if *times > 1 {
                *name = format!("{name}#{times}");
            }
        }
        upstreams
    }

    fn new(origin: &Origin, connector: Option<&Arc<Connector>>) -> Self {
        let authority = origin.authority.clone();
        let default_port = if origin.is_https { 443 } else { 80 };
        let port = authority.port_u16().unwrap_or(default_port);
        let address = format!("{}:{port}", authority.host());
        let path = origin.path.replace('"', "%22").replace('\\', "%5C");
        let tls = || connector.expect("HTTPS has a connector").clone();
        Self {
            name: format!("{address}{path}"),
            address,
            path: origin.path.clone(),
            tls: origin.is_https.then(tls),
            authority,
        }
    }

    pub fn host_header(&self) -> HeaderValue {
        let host = self.authority.as_str().parse();
        host.expect("an authority is a valid value")
    }

    /// Puts a request's target under the upstream's path.
    pub fn target(&self, target: &Uri) -> Result<Option<Uri>, Fault> {
        if self.path.is_empty() {
            return Ok(None);
        }
        if !target.path().starts_with('/') || climbs(target.path()) {
            return Err(Fault::bad_request(
                "the path must start with / and have no .. segment",
            ));
        }
        let whole = format!("{}{target}", self.path).try_into();
        whole
            .map(Some)
            .map_err(|_| Fault::bad_request("the target is too long"))
    }

    /// The reverse, for a URL or a path in an answer. `None` if it is not one of this upstream's.
    pub fn own_target<'a>(&self, url: &'a str) -> Option<&'a str> {
        let path = match url.split_once("//") {
            Some((scheme, rest)) if !scheme.contains(['/', '?']) => {
                let (host, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
                let own = [&self.address, self.authority.as_str()];
                let has_default_port =
                    self.address.ends_with(":80") || self.address.ends_with(":443");
                let mut own = own
                    .into_iter()
                    .chain(has_default_port.then(|| self.authority.host()));
                own.any(|own| own.eq_ignore_ascii_case(host))
                    .then_some(path)?
            }
            _ => Some(url).filter(|url| url.starts_with('/') && !self.path.is_empty())?,
        };
        let target = path.strip_prefix(&self.path)?;
        (target.is_empty() || target.starts_with(['/', '?', '#'])).then_some(target)
    }

    /// Gives the connection, and the task that drives it.
    pub async fn connect(&self) -> io::Result<(SendRequest<Upload>, AbortHandle)> {
        timeout(CONNECT_TIMEOUT, self.open()).await?
    }

    async fn open(&self) -> io::Result<(SendRequest<Upload>, AbortHandle)> {
        let socket = TcpStream::connect(&self.address).await?;
        socket.set_nodelay(true)?;
        let socket = Socket::to_upstream(socket);
        let stream = match &self.tls {
            None => Either::Left(socket),
            Some(tls) => Either::Right(tls.connect(self.authority.host(), socket).await?),
        };
        let opened = Builder::new()
            .max_headers(MAX_LINES)
            .max_buf_size(MAX_BYTES)
            .handshake(TokioIo::new(stream))
            .await;
        let (mut sender, connection) = opened.map_err(io::Error::other)?;
        let task = tokio::spawn(connection).abort_handle();
        sender.ready().await.map_err(io::Error::other)?;
        Ok((sender, task))
    }
}

/// Closes a connection when it is dropped, whatever that is still doing.
pub struct HangUp(pub AbortHandle);

impl Drop for HangUp {
    fn drop(&mut self) {
        self.0.abort();
    }
}
