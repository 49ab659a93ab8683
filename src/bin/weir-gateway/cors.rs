//! Lets pages of other origins read answers, refusals included.

use std::convert::Infallible;
use std::future::ready;
use std::time::Duration;

use futures_util::FutureExt;
use http::header::{ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, RETRY_AFTER};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, Uri};
use tower::{Layer, ServiceExt, service_fn};
use tower_http::cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer};

const PREFLIGHT_LIFE: Duration = Duration::from_secs(600);

pub struct Cors(CorsLayer);

/// The CORS headers for one request.
pub struct Grant(Box<HeaderMap>);

/// Reads a value of `--cors-origin` into the form in which browsers send it.
pub fn origin(text: &str) -> Result<HeaderValue, &'static str> {
    const EXPECTED: &str = "expected * or an origin with no path, such as https://shop.example";
    if text == "*" {
        return Ok(HeaderValue::from_static("*"));
    }
    // Apps in a web view have schemes of their own, as in `capacitor://localhost`.
    let url: Uri = text.to_ascii_lowercase().parse().map_err(|_| EXPECTED)?;
    let (scheme, authority) = url.scheme_str().zip(url.authority()).ok_or(EXPECTED)?;
    let host = authority.as_str();
    if host.contains('*') {
        return Err("a wildcard stands alone; name each origin, or allow all with *");
    }
    if !super::upstream::is_host_and_port(authority)
        || url.path_and_query().is_some_and(|path| path != "/")
    {
        return Err(EXPECTED);
    }
    let bare = match scheme {
        "http" => host.strip_suffix(":80"),
        "https" => host.strip_suffix(":443"),
        _ => None,
    };
    format!("{scheme}://{}", bare.unwrap_or(host))
        .parse()
        .map_err(|_| EXPECTED)
}

pub fn is_preflight<B>(request: &Request<B>) -> bool {
    let has = |name| request.headers().contains_key(name);
    request.method() == Method::OPTIONS && has(ORIGIN) && has(ACCESS_CONTROL_REQUEST_METHOD)
}

impl Cors {
    pub fn new(origins: &[HeaderValue]) -> Option<Self> {
        let allowed = match origins {
            [] => return None,
            _ if origins.iter().any(|origin| origin == "*") => AllowOrigin::any(),
            _ => AllowOrigin::list(origins.iter().cloned()),
        };
        let layer = CorsLayer::new()
            .allow_origin(allowed)
            .allow_methods(AllowMethods::mirror_request())
            // A wildcard would leave out `Authorization`.
            .allow_headers(AllowHeaders::mirror_request())
            .expose_headers([RETRY_AFTER, HeaderName::from_static("*")])
            .max_age(PREFLIGHT_LIFE);
        Some(Self(layer))
    }

    /// Asks the layer about a copy of the head. Around the service itself, it would answer every
    /// OPTIONS request, and leave an upstream's grant to an origin that is not listed.
    pub fn grant<B>(&self, request: &Request<B>) -> Grant {
        let mut copy = Request::new(());
        *copy.headers_mut() = request.headers().clone();
        if is_preflight(request) {
            *copy.method_mut() = Method::OPTIONS;
        }
        let empty = service_fn(|_| ready(Ok::<_, Infallible>(Response::new(()))));
        let response = self.0.layer(empty).oneshot(copy).now_or_never();
        let headers = response.map(|Ok(response)| response.into_parts().0.headers);
        Grant(Box::new(headers.unwrap_or_default()))
    }
}

impl Grant {
    /// Replaces the upstream's own CORS headers: browsers refuse an answer with two grants.
    pub fn apply(self, headers: &mut HeaderMap) {
        let is_cors = |name: &&HeaderName| name.as_str().starts_with("access-control-");
        for name in headers.keys().filter(is_cors).cloned().collect::<Vec<_>>() {
            headers.remove(name);
        }
        for (name, value) in self.0.iter() {
            headers.append(name, value.clone());
        }
    }
}
