//! A view of a request's head that does not depend on the framework.

use std::fmt;
use std::net::SocketAddr;

use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::request::Parts;
use http::{Extensions, HeaderMap, HeaderName, Method, Request, Uri};
use smallvec::SmallVec;

/// In a request's extensions, this makes every later tower-weir layer skip the request.
///
/// An exempt list puts it there, and so may your own middleware.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Exempt;

impl Exempt {
    /// The marker.
    #[must_use]
    pub fn new() -> Self {
        Self
    }
}

/// The head of a request, as key extractors and other callbacks see it on every framework.
///
/// ```
/// use tower_weir::RequestHead;
///
/// let request = http::Request::post("/books/search?q=weir").header("x-plan", "gold").body(())?;
/// let head = RequestHead::from(&request);
/// assert_eq!((head.method(), head.path()), ("POST", "/books/search"));
/// assert_eq!(head.header("X-Plan"), Some("gold"));
/// # Ok::<(), http::Error>(())
/// ```
#[derive(Clone, Copy)]
pub struct RequestHead<'a> {
    source: Source<'a>,
    /// The length that the body itself vouches for.
    exact_length: Option<u64>,
    /// All of it is in hand.
    has_arrived: bool,
}

#[derive(Clone, Copy)]
enum Source<'a> {
    Http {
        method: &'a Method,
        uri: &'a Uri,
        headers: &'a HeaderMap,
        extensions: &'a Extensions,
    },
    #[cfg(feature = "actix")]
    Actix {
        head: &'a actix_web::dev::RequestHead,
        extensions: &'a actix_web::dev::Extensions,
    },
}

/// Runs the same expression on either framework's types, which differ only in name.
macro_rules! on_source {
    ($head:expr, |$field:ident| $value:expr) => {
        match $head.source {
            Source::Http { $field, .. } => $value,
            #[cfg(feature = "actix")]
            Source::Actix { head, .. } => {
                let $field = &head.$field;
                $value
            }
        }
    };
}

/// How long a request's body is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum BodyLength {
    /// The transport holds the client to it.
    Exact(u64),
    /// Only a header says so, and middleware may have replaced the body since.
    Declared(u64),
    Unknown,
}

impl BodyLength {
    pub(crate) fn bytes(self) -> Option<u64> {
        match self {
            Self::Exact(bytes) | Self::Declared(bytes) => Some(bytes),
            Self::Unknown => None,
        }
    }

    pub(crate) fn is_exact(self) -> bool {
        matches!(self, Self::Exact(_))
    }
}

impl<'a> RequestHead<'a> {
    /// The method, such as `"GET"`.
    pub fn method(&self) -> &'a str {
        on_source!(self, |method| method.as_str())
    }

    /// The path, still percent-encoded.
    pub fn path(&self) -> &'a str {
        on_source!(self, |uri| uri.path())
    }

    /// The query string, without the `?`.
    pub fn query(&self) -> Option<&'a str> {
        on_source!(self, |uri| uri.query())
    }

    /// The host and port of the request's URI, or else its `Host` header.
    pub fn host(&self) -> Option<&'a str> {
        let authority = on_source!(self, |uri| uri.authority().map(|host| host.as_str()));
        let host = authority.or_else(|| self.header("host"))?;
        host.rsplit('@').next()
    }

    /// The first value of a header, if it is UTF-8. The name's case does not matter.
    pub fn header(&self, name: &str) -> Option<&'a str> {
        str::from_utf8(self.header_bytes(name)?).ok()
    }

    /// The first value of a header.
    pub fn header_bytes(&self, name: &str) -> Option<&'a [u8]> {
        match self.source {
            Source::Http { headers, .. } => headers.get(name).map(|v| v.as_bytes()),
            #[cfg(feature = "actix")]
            Source::Actix { head, .. } => actix_header_values(head, name).next(),
        }
    }

    /// As [`header_bytes`](Self::header_bytes), with no name to parse.
    #[inline]
    pub(crate) fn known_header(&self, name: &HeaderName) -> Option<&'a [u8]> {
        match self.source {
            Source::Http { headers, .. } => headers.get(name).map(|v| v.as_bytes()),
            #[cfg(feature = "actix")]
            Source::Actix { head, .. } => actix_header_values(head, name.as_str()).next(),
        }
    }

    /// Every value of a header, in order.
    pub fn header_values(&self, name: &str) -> impl DoubleEndedIterator<Item = &'a [u8]> + use<'a> {
        let values: SmallVec<[&[u8]; 4]> = match self.source {
            Source::Http { headers, .. } => {
                headers.get_all(name).iter().map(|v| v.as_bytes()).collect()
            }
            #[cfg(feature = "actix")]
            Source::Actix { head, .. } => actix_header_values(head, name).collect(),
        };
        values.into_iter()
    }

    /// A value that earlier middleware put in the request's extensions.
    #[inline]
    pub fn extension<T: Send + Sync + 'static>(&self) -> Option<&'a T> {
        match self.source {
            Source::Http { extensions, .. } => extensions.get(),
            #[cfg(feature = "actix")]
            Source::Actix { extensions, .. } => extensions.get(),
        }
    }

    /// The other end of the socket.
    ///
    /// It comes from axum's `ConnectInfo<SocketAddr>` or `MockConnectInfo`, from tonic's or
    /// actix-web's connection, or from a plain `SocketAddr` in the extensions.
    #[inline]
    pub fn peer_addr(&self) -> Option<SocketAddr> {
        self.peer().copied()
    }

    #[inline]
    pub(crate) fn peer(&self) -> Option<&'a SocketAddr> {
        #[cfg(feature = "actix")]
        if let Source::Actix { head, .. } = self.source
            && head.peer_addr.is_some()
        {
            return head.peer_addr.as_ref();
        }
        #[cfg(feature = "axum")]
        if let Some(info) = self.extension::<axum::extract::ConnectInfo<SocketAddr>>() {
            return Some(&info.0);
        }
        self.other_peer()
    }

    #[cold]
    fn other_peer(&self) -> Option<&'a SocketAddr> {
        // tonic puts this there for TLS connections too.
        #[cfg(feature = "tonic")]
        if let Some(info) = self.extension::<tonic::transport::server::TcpConnectInfo>()
            && info.remote_addr.is_some()
        {
            return info.remote_addr.as_ref();
        }
        #[cfg(feature = "axum")]
        if let Some(mock) = self.extension::<axum::extract::connect_info::MockConnectInfo<_>>() {
            return Some(&mock.0);
        }
        self.extension()
    }

    /// The length of the body, if it is known before the body is read. A key extractor may see
    /// only what `Content-Length` declares.
    pub fn content_length(&self) -> Option<u64> {
        self.body_length().bytes()
    }

    pub(crate) fn body_length(&self) -> BodyLength {
        let declared = self
            .known_header(&CONTENT_LENGTH)
            .and_then(|text| str::from_utf8(text).ok());
        let declared: Option<u64> = declared.and_then(|text| text.trim().parse().ok());
        if let Some(exact) = self.exact_length {
            return BodyLength::Exact(exact.max(declared.unwrap_or(0)));
        }
        // Transfer-Encoding overrides Content-Length.
        if self.known_header(&TRANSFER_ENCODING).is_some() {
            return BodyLength::Unknown;
        }
        // actix-web's payloads have no size of their own, but its parsers enforce the head.
        #[cfg(feature = "actix")]
        if let Source::Actix { head, .. } = self.source {
            // After an upgrade the rest of the connection is the payload. That must not lift the
            // limits from an upload; a WebSocket, which is no upload, opens with a GET.
            if head.method != actix_web::http::Method::GET
                && head.headers.contains_key(actix_web::http::header::UPGRADE)
            {
                let declared = declared.filter(|&bytes| bytes > 0);
                return declared.map_or(BodyLength::Unknown, BodyLength::Declared);
            }
            return match declared {
                Some(bytes) => BodyLength::Exact(bytes),
                None if head.version <= actix_web::http::Version::HTTP_11 => BodyLength::Exact(0),
                // HTTP/2 needs no header to send a body, though few send one with a GET.
                None if head.method.is_safe() => BodyLength::Declared(0),
                None => BodyLength::Unknown,
            };
        }
        declared.map_or(BodyLength::Unknown, BodyLength::Declared)
    }

    /// About its bytes on the wire.
    #[cfg(feature = "policy")]
    pub(crate) fn size(&self) -> usize {
        let headers: usize = on_source!(self, |headers| {
            headers.iter().map(|(_, value)| value.len() + 16).sum()
        });
        headers + self.path().len() + self.query().map_or(0, str::len)
    }

    /// A copy that can go to another thread. Of the extensions, it has only the peer's address.
    pub(crate) fn to_parts(self) -> (Parts, Option<u64>) {
        let (mut parts, ()) = Request::new(()).into_parts();
        match self.source {
            Source::Http {
                method,
                uri,
                headers,
                ..
            } => {
                (parts.method, parts.uri, parts.headers) =
                    (method.clone(), uri.clone(), headers.clone())
            }
            #[cfg(feature = "actix")]
            Source::Actix { head, .. } => {
                parts.method = head.method.as_str().parse().unwrap_or_default();
                parts.uri = actix_uri(&head.uri);
                for (name, value) in &head.headers {
                    if let Ok(name) = HeaderName::try_from(name.as_str())
                        && let Ok(value) = value.as_bytes().try_into()
                    {
                        parts.headers.try_append(name, value).ok();
                    }
                }
            }
        }
        if let Some(peer) = self.peer_addr() {
            parts.extensions.insert(peer);
        }
        let length = self.body_length();
        (parts, length.bytes().filter(|_| length.is_exact()))
    }

    #[inline]
    pub(crate) fn is_exempt(&self) -> bool {
        self.extension::<Exempt>().is_some()
    }

    #[inline]
    pub(crate) fn with_exact_length(mut self, exact_length: Option<u64>) -> Self {
        self.exact_length = exact_length;
        self
    }

    #[inline]
    pub(crate) fn with_arrived_body(mut self, has_arrived: bool) -> Self {
        self.has_arrived = has_arrived;
        self
    }

    /// The bytes that the body is expected to have, by which a request is weighed.
    #[inline]
    pub(crate) fn expected_length(&self) -> u64 {
        let length = self.exact_length.or_else(|| self.content_length());
        length.unwrap_or(0)
    }

    /// The body's length, unless it is all in hand.
    #[inline]
    pub(crate) fn length_to_come(&self) -> BodyLength {
        match self.has_arrived || self.exact_length == Some(0) {
            true => BodyLength::Exact(0),
            false => self.body_length(),
        }
    }

    #[cfg(feature = "actix")]
    #[inline]
    pub(crate) fn from_actix(
        head: &'a actix_web::dev::RequestHead,
        extensions: &'a actix_web::dev::Extensions,
    ) -> Self {
        Self {
            source: Source::Actix { head, extensions },
            exact_length: None,
            has_arrived: false,
        }
    }
}

/// A scan, because actix-web's own look-up allocates for a name that is not a standard one.
#[cfg(feature = "actix")]
fn actix_header_values<'a>(
    head: &'a actix_web::dev::RequestHead,
    name: &str,
) -> impl Iterator<Item = &'a [u8]> {
    let all = head.headers.iter();
    all.filter(move |(known, _)| known.as_str().eq_ignore_ascii_case(name))
        .map(|(_, value)| value.as_bytes())
}

/// actix-web has an older `http`, whose targets the newer one also takes.
#[cfg(feature = "actix")]
fn actix_uri(uri: &actix_web::http::Uri) -> Uri {
    uri.to_string().parse().unwrap_or_default()
}

impl<'a, B> From<&'a Request<B>> for RequestHead<'a> {
    #[inline]
    fn from(request: &'a Request<B>) -> Self {
        Self {
            source: Source::Http {
                method: request.method(),
                uri: request.uri(),
                headers: request.headers(),
                extensions: request.extensions(),
            },
            exact_length: None,
            has_arrived: false,
        }
    }
}

impl<'a> From<&'a Parts> for RequestHead<'a> {
    fn from(parts: &'a Parts) -> Self {
        Self {
            source: Source::Http {
                method: &parts.method,
                uri: &parts.uri,
                headers: &parts.headers,
                extensions: &parts.extensions,
            },
            exact_length: None,
            has_arrived: false,
        }
    }
}

// Headers and the query may hold credentials.
impl fmt::Debug for RequestHead<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RequestHead")
            .field("method", &self.method())
            .field("path", &self.path())
            .finish_non_exhaustive()
    }
}
