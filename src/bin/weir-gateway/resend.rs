//! Keeps a copy of a small request, to send it again or elsewhere.
//!
//! An upstream may close an idle connection just as a request sets out on it, or fail by itself.

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, Request, Uri};
use http_body::Body as _;
use http_body_util::{BodyExt, Full};
use tower::BoxError;
use tower_weir::policy::{Action, PolicyHandle};

use super::Body;

const MAX_BODY_BYTES: u64 = 64 << 10;
/// The last segments of the searches that leave nothing behind, such as a cursor or a task.
const PLAIN_SEARCHES: &str = "_search _msearch _count _mget _field_caps template search multi-search \
    multi_search facet-search similar fetch query queries recommend discover groups count batch";

/// Each connection has one, whose list of headers is used again so that a copy allocates nothing.
#[derive(Default)]
pub struct Spare {
    kept: Option<(Method, Uri, Bytes)>,
    headers: Vec<(HeaderName, HeaderValue)>,
}

pub fn is_small(request: &Request<Body>) -> bool {
    let length = request.body().size_hint().exact();
    length.is_some_and(|bytes| bytes <= MAX_BODY_BYTES)
}

/// Whether an upstream may get it twice.
pub fn only_reads(request: &Request<Body>, policy: &PolicyHandle) -> bool {
    let (method, path) = (request.method(), request.uri().path());
    // What a server makes of these is not certain.
    let is_plain = || {
        !["/..", ";", "%2e", "%2E", "%2f", "%2F"]
            .iter()
            .any(|it| path.contains(it))
    };
    let is_search = || {
        PLAIN_SEARCHES
            .split(' ')
            .any(|it| Some(it) == path.rsplit('/').next())
            && is_plain()
            && policy.policy().action("POST", path) == Some(Action::Search)
    };
    // Each read of Elasticsearch's scroll moves it on, so a second would skip a page.
    !path.contains("/scroll") && (method.is_safe() || (method == Method::POST && is_search()))
}

/// Reads a body that [`is_small`], and leaves a copy in its place.
pub async fn copy_body(request: &mut Request<Body>) -> Result<Bytes, BoxError> {
    let bytes = request.body_mut().collect().await?.to_bytes();
    *request.body_mut() = body_of(bytes.clone());
    Ok(bytes)
}

pub fn request_of((head, body): &(Parts, Bytes)) -> Box<Request<Body>> {
    Box::new(Request::from_parts(head.clone(), body_of(body.clone())))
}

pub fn head_of(request: &Request<Body>) -> Parts {
    let (mut head, ()) = Request::new(()).into_parts();
    (head.method, head.uri) = (request.method().clone(), request.uri().clone());
    (head.headers, head.extensions) = (request.headers().clone(), request.extensions().clone());
    head
}

fn body_of(bytes: Bytes) -> Body {
    Body::new(Full::new(bytes).map_err(Into::into))
}

impl Spare {
    pub fn keep(&mut self, request: &Request<Body>, body: Bytes) {
        self.kept = Some((request.method().clone(), request.uri().clone(), body));
        let headers = request.headers().iter();
        self.headers
            .extend(headers.map(|(name, value)| (name.clone(), value.clone())));
    }

    pub fn forget(&mut self) {
        self.kept = None;
        self.headers.clear();
    }

    pub fn into_request(self) -> Option<Request<Body>> {
        let (method, uri, body) = self.kept?;
        let mut request = Request::new(body_of(body));
        (*request.method_mut(), *request.uri_mut()) = (method, uri);
        request.headers_mut().extend(self.headers);
        Some(request)
    }
}
