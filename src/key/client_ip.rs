use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Once};

use super::{IfNeverFound, KeyExtractor, KeyWriter, TextForm};
use crate::request::{AddressList, ForwardedHeader, RequestHead};

/// The client's address: the socket's peer, unless that is a trusted proxy.
///
/// IPv6 clients are told apart by their /64, since one client usually holds all of it.
///
/// On axum, serve with `into_make_service_with_connect_info::<SocketAddr>()`. With no peer
/// address, all requests share one allowance, and one warning is logged.
///
/// ```
/// use std::net::SocketAddr;
/// use tower_weir::key::ClientIp;
///
/// let client = ClientIp::new().trusted_proxies("10.0.0.0/8".parse()?);
/// let request = http::Request::get("/")
///     .header("x-forwarded-for", "192.0.2.9, 203.0.113.7, 10.0.0.2")
///     .extension("10.0.0.1:4000".parse::<SocketAddr>()?)
///     .body(())?;
/// assert_eq!(client.address(&(&request).into()), Some("203.0.113.7".parse()?));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct ClientIp {
    trusted: AddressList,
    header: ForwardedHeader,
    pub(crate) ipv6_prefix: u8,
    pub(crate) trusts_unix_socket: bool,
    /// Until `forwarded_header` or `trusted_proxies` is called.
    pub(crate) reads_only_peer: bool,
    /// Of no peer, and of a header that is not read.
    warnings: Arc<[Once; 2]>,
}

impl ClientIp {
    /// The socket's peer. Forwarding headers are ignored.
    #[must_use]
    pub fn new() -> Self {
        Self {
            trusted: AddressList::default(),
            header: ForwardedHeader::default(),
            ipv6_prefix: 64,
            trusts_unix_socket: false,
            reads_only_peer: true,
            warnings: Arc::new([Once::new(), Once::new()]),
        }
    }

    /// Believes the forwarding header from these peers. The client is the nearest hop that is not
    /// on the list.
    #[must_use]
    pub fn trusted_proxies(mut self, proxies: AddressList) -> Self {
        self.reads_only_peer &= proxies.is_empty();
        self.trusted = proxies;
        self
    }

    /// Believes the forwarding header of a request that has no peer address, as from a proxy on a
    /// Unix socket. Default: false.
    ///
    /// A TCP server that provides no peer address looks the same, and its clients could then
    /// claim any address.
    #[must_use]
    pub fn trust_unix_socket(mut self, trust: bool) -> Self {
        self.trusts_unix_socket = trust;
        self
    }

    /// The one header that your proxies write: `X-Forwarded-For` (the default), `Forwarded`, or
    /// one that holds a single address, such as `X-Real-IP` or `CF-Connecting-IP`.
    #[must_use]
    pub fn forwarded_header(mut self, name: &str) -> Self {
        if http::HeaderName::try_from(name.trim()).is_err() {
            tracing::warn!(
                ?name,
                "no header can have this name, so clients count as their proxy: give `forwarded_header` the name alone, with no space or colon"
            );
        }
        self.reads_only_peer = false;
        self.header = ForwardedHeader::named(name);
        self
    }

    /// The leading bits of an IPv6 address that make the key, at most 128. Default: 64.
    #[must_use]
    pub fn ipv6_prefix(mut self, bits: u8) -> Self {
        self.ipv6_prefix = bits.min(128);
        self
    }

    /// The client's whole address.
    #[inline]
    pub fn address(&self, head: &RequestHead<'_>) -> Option<IpAddr> {
        let Some(peer) = head.peer_addr() else {
            if self.trusts_unix_socket {
                return self.forwarded_on_unix_socket(head);
            }
            self.warn_of_no_peer();
            return None;
        };
        let peer = peer.ip().to_canonical();
        if !self.reads_only_peer && self.trusted.is_empty() && !self.trusts_unix_socket {
            self.warn_of_no_proxies();
        }
        if self.trusted.is_empty() || !self.trusted.contains(peer) {
            return Some(peer);
        }
        self.header.client(head, &self.trusted).or(Some(peer))
    }

    fn forwarded_on_unix_socket(&self, head: &RequestHead<'_>) -> Option<IpAddr> {
        let client = self.header.client(head, &self.trusted);
        if client.is_none() {
            self.warnings[0].call_once(|| {
                tracing::warn!("a request on a Unix socket has no forwarding header, and all such count as one client: have the proxy set `X-Forwarded-For`, or the `forwarded_header` that you chose");
            });
        }
        client
    }

    /// The address, cut to the prefix that makes the key.
    #[cfg(feature = "policy")]
    pub(crate) fn network(&self, head: &RequestHead<'_>) -> Option<IpAddr> {
        Some(network_of(self.address(head)?, self.ipv6_prefix))
    }

    #[inline]
    pub(crate) fn write_peer(&self, peer: &SocketAddr, key: &mut KeyWriter) -> bool {
        key.push_some(Some(match peer {
            SocketAddr::V4(peer) => bits(*peer.ip()),
            SocketAddr::V6(_) => bits_of_network(peer.ip(), self.ipv6_prefix),
        }))
    }

    #[cold]
    fn network_bits(&self, head: &RequestHead<'_>) -> Option<u128> {
        Some(bits_of_network(self.address(head)?, self.ipv6_prefix))
    }

    #[cold]
    fn warn_of_no_peer(&self) {
        self.warnings[0].call_once(|| {
            tracing::warn!(
                "requests have no peer address, so all clients count as one: on axum 0.8, serve with \
                 `into_make_service_with_connect_info::<SocketAddr>()`; on axum 0.7, whose \
                 `ConnectInfo` is another type, upgrade, or copy its `SocketAddr` into the request's \
                 extensions in an outer `map_request`; on tonic, enable the `tonic` feature; \
                 behind a proxy on a Unix socket, set `trust_unix_socket`; \
                 elsewhere, put a `SocketAddr` in the request's extensions"
            );
        });
    }

    #[cold]
    fn warn_of_no_proxies(&self) {
        self.warnings[1].call_once(|| {
            tracing::warn!("`forwarded_header` is ignored, since no peer is trusted to write it: list your proxies in `trusted_proxies`");
        });
    }
}

#[inline]
pub(crate) fn network_of(address: IpAddr, ipv6_prefix: u8) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => {
            let host_bits = u128::MAX.checked_shr(ipv6_prefix.into()).unwrap_or(0);
            Ipv6Addr::from_bits(address.to_bits() & !host_bits).into()
        }
        ipv4 => ipv4,
    }
}

impl Default for ClientIp {
    fn default() -> Self {
        Self::new()
    }
}

impl KeyExtractor for ClientIp {
    #[inline]
    fn extract(&self, head: &RequestHead<'_>, key: &mut KeyWriter) -> bool {
        key.push_some(match self.reads_only_peer.then(|| head.peer()) {
            // The usual case, which is much quicker with no `IpAddr` to pass about.
            Some(Some(SocketAddr::V4(peer))) => Some(bits(*peer.ip())),
            _ => self.network_bits(head),
        })
    }

    fn text_form(&self) -> TextForm {
        TextForm::Address(self.ipv6_prefix)
    }

    fn if_never_found(&self) -> IfNeverFound {
        IfNeverFound::HasWarned
    }
}

#[inline]
pub(super) fn bits_of_network(address: IpAddr, ipv6_prefix: u8) -> u128 {
    match network_of(address, ipv6_prefix) {
        IpAddr::V4(address) => bits(address),
        IpAddr::V6(address) => address.to_bits(),
    }
}

/// The bits of the IPv4-mapped form.
#[inline]
fn bits(address: Ipv4Addr) -> u128 {
    0xffff << 32 | u128::from(address.to_bits())
}
