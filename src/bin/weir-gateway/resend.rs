//! Keeps a copy of a request that only reads, in case its connection turns out to be closed.
//!
//! An upstream may close an idle connection just as a request sets out on it.

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, Request, Uri};
use http_body::Body as _;
use http_body_util::{BodyExt, Full};
use tower::BoxError;

use super::Body;

/// Elasticsearch takes a search as the body of a GET.
const MAX_BODY_BYTES: u64 = 64 << 10;

/// Each connection has one, whose list of headers is used again so that a copy allocates nothing.
#[derive(Default)]
pub struct Spare {
    kept: Option<(Method, Uri, Bytes)>,
    headers: Vec<(HeaderName, HeaderValue)>,
}

pub fn is_possible(request: &Request<Body>) -> bool {
    let is_small = |bytes| bytes <= MAX_BODY_BYTES;
    // Each read of Elasticsearch's scroll moves it on, so a second would skip a page.
    let is_repeatable = request.method().is_safe() && !request.uri().path().contains("/scroll");
    is_repeatable && request.body().size_hint().exact().is_some_and(is_small)
}

/// Reads the body of a request for which resending [`is_possible`], and leaves a copy in its place.
pub async fn copy_body(request: &mut Request<Body>) -> Result<Bytes, BoxError> {
    let bytes = request.body_mut().collect().await?.to_bytes();
    *request.body_mut() = body_of(bytes.clone());
    Ok(bytes)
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
