//! What a proxy changes in the head of a message.

use std::net::SocketAddr;
use std::time::Duration;

use http::header::{
    CONNECTION, CONTENT_LENGTH, CONTENT_LOCATION, COOKIE, FORWARDED, HOST, LOCATION,
    TRANSFER_ENCODING, VIA,
};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Version};

use tower_weir::policy::PolicyHandle;

/// A head up to this size passes, in both directions.
pub const MAX_BYTES: usize = 128 << 10;
pub const MAX_LINES: usize = 1_024;

const KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");
const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// Removes all but `Transfer-Encoding`, which is for [`remove_framing`].
pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let is_hop_by_hop = |name: &&HeaderName| {
        matches!(
            name.as_str(),
            "connection"
                | "keep-alive"
                | "proxy-authenticate"
                | "proxy-authorization"
                | "proxy-connection"
                | "te"
                | "upgrade"
        )
    };
    if !headers.keys().any(|name| is_hop_by_hop(&name)) {
        return;
    }
    let lists = headers.get_all(CONNECTION).into_iter();
    let named = lists
        .flat_map(|list| list.as_bytes().split(|byte| *byte == b','))
        .filter_map(|name| HeaderName::from_bytes(name.trim_ascii()).ok())
        .filter(|name| name != HOST && name != TRANSFER_ENCODING);
    let standard = headers.keys().filter(is_hop_by_hop).cloned();
    for name in standard.chain(named).collect::<Vec<_>>() {
        headers.remove(name);
    }
}

/// False if the body has a transfer coding that hyper has not undone, and so cannot be passed on.
pub fn remove_framing(headers: &mut HeaderMap) -> bool {
    if !headers.contains_key(TRANSFER_ENCODING) {
        return true;
    }
    let is_chunked = |coding: &HeaderValue| coding.as_bytes().eq_ignore_ascii_case(b"chunked");
    let decoded = headers.get_all(TRANSFER_ENCODING).iter().all(is_chunked);
    headers.remove(TRANSFER_ENCODING);
    headers.remove(CONTENT_LENGTH);
    decoded
}

/// Says who asked and for which host, and makes the headers fit for HTTP/1.1.
pub fn add_forwarding<B>(request: &mut Request<B>, scheme: &HeaderValue, policy: &PolicyHandle) {
    let peer = request.extensions().get::<SocketAddr>();
    let peer = peer.map(|peer| peer.ip().to_canonical());
    let in_target = request.uri().authority().map(|host| host.as_str().parse());
    let (version, headers) = (request.version(), request.headers_mut());
    headers.try_reserve(4).ok();
    // A trusted proxy knows better how the client came.
    let is_vouched_for = |headers: &HeaderMap, name: HeaderName| {
        headers.keys().any(|it| *it == name)
            && peer.is_some_and(|peer| policy.policy().trusted_proxies().contains(peer))
    };
    match in_target.and_then(Result::ok).or(headers.remove(HOST)) {
        _ if is_vouched_for(headers, X_FORWARDED_HOST) => None,
        Some(host) => headers.insert(X_FORWARDED_HOST, host),
        None => headers.remove(X_FORWARDED_HOST),
    };
    if !is_vouched_for(headers, X_FORWARDED_PROTO) {
        headers.insert(X_FORWARDED_PROTO, scheme.clone());
    }

    if let Some(peer) = peer {
        let hop = |text: String| text.try_into().expect("an address is a valid value");
        append(headers, X_FORWARDED_FOR, hop(peer.to_string()));
        // Otherwise the last hop in it would be the client's own claim.
        if headers.contains_key(FORWARDED) {
            let element = match peer.is_ipv6() {
                true => format!("for=\"[{peer}]\""),
                false => format!("for={peer}"),
            };
            append(headers, FORWARDED, hop(element));
        }
    }
    let via = match version {
        Version::HTTP_10 => "1.0 weir",
        Version::HTTP_2 => "2 weir",
        _ => "1.1 weir",
    };
    append(headers, VIA, HeaderValue::from_static(via));
    // HTTP/2 may split this header, and HTTP/1.1 may not.
    join_lines(headers, COOKIE, b"; ");
}

/// For how long an upstream says that it keeps an idle connection.
pub fn keep_alive_timeout(headers: &HeaderMap) -> Option<Duration> {
    let mut parameters = headers.get(KEEP_ALIVE)?.to_str().ok()?.split(',');
    parameters.find_map(|parameter| {
        let (name, seconds) = parameter.split_once('=')?;
        let seconds = seconds.trim().parse().ok()?;
        name.trim()
            .eq_ignore_ascii_case("timeout")
            .then(|| Duration::from_secs(seconds))
    })
}

/// The scheme and the host by which the client has asked.
pub struct PublicOrigin(Option<(HeaderValue, HeaderValue)>);

impl PublicOrigin {
    /// From headers that [`add_forwarding`] has been at.
    pub fn of(headers: &HeaderMap) -> Self {
        let [scheme, host] =
            [X_FORWARDED_PROTO, X_FORWARDED_HOST].map(|name| headers.get(name).cloned());
        Self(scheme.zip(host))
    }

    /// Keeps a redirect from leading round the gateway. `own_target` gives what a URL of an
    /// upstream is to the gateway.
    pub fn put_in_urls(&self, headers: &mut HeaderMap, own_target: impl Fn(&str) -> Option<&str>) {
        let public = |url: &HeaderValue| {
            let (scheme, host) = self.0.as_ref()?;
            let target = own_target(str::from_utf8(url.as_bytes()).ok()?)?;
            // Behind several proxies each is a list, which starts with the client's.
            let [scheme, host] = [scheme, host].map(|list| list.to_str().ok()?.split(',').next());
            HeaderValue::try_from(format!("{}://{}{target}", scheme?, host?)).ok()
        };
        for name in [LOCATION, CONTENT_LOCATION] {
            if let Some(url) = headers.get(&name).and_then(public) {
                headers.insert(name, url);
            }
        }
    }
}

/// Keeps the list on one line, since many servers read only the first.
fn append(headers: &mut HeaderMap, name: HeaderName, value: HeaderValue) {
    if headers.append(&name, value) {
        join_lines(headers, name, b", ");
    }
}

fn join_lines(headers: &mut HeaderMap, name: HeaderName, separator: &[u8]) {
    let lines = headers.get_all(&name);
    if lines.iter().nth(1).is_some() {
        let lines: Vec<_> = lines.iter().map(HeaderValue::as_bytes).collect();
        let joined = HeaderValue::try_from(lines.join(separator));
        headers.insert(name, joined.expect("each part is a valid value"));
    }
}
