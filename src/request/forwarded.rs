//! Finds the client's address in the header that trusted proxies write.
//!
//! Everything is read from the right. Proxies append, so the left is the client's to forge, and
//! nothing there (an open quote, say) may change how the right reads.

use std::net::IpAddr;

use super::{AddressList, RequestHead};

/// Far more than any real chain of proxies.
const MAX_HOPS: usize = 64;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum ForwardedHeader {
    #[default]
    XForwardedFor,
    Forwarded,
    SingleAddress(Box<str>),
}

impl ForwardedHeader {
    pub(crate) fn named(name: &str) -> Self {
        match name.trim().to_ascii_lowercase().as_str() {
            "x-forwarded-for" => Self::XForwardedFor,
            "forwarded" => Self::Forwarded,
            other => Self::SingleAddress(other.into()),
        }
    }

    /// The nearest hop that is not trusted. Where a hop cannot be read, the proxy that reported it,
    /// which is `None` for the peer.
    pub(crate) fn client(&self, head: &RequestHead<'_>, trusted: &AddressList) -> Option<IpAddr> {
        let (name, max_hops) = match self {
            Self::XForwardedFor => ("x-forwarded-for", MAX_HOPS),
            Self::Forwarded => ("forwarded", MAX_HOPS),
            Self::SingleAddress(name) => (&**name, 1),
        };
        let lines = head.header_values(name).rev();
        let hops = lines.flat_map(|line| rsplit_outside_quotes(line, b','));
        let mut client = None;
        for hop in hops.filter(|hop| !hop.is_empty()).take(max_hops) {
            let node = match self {
                Self::Forwarded => for_parameter(hop),
                _ => Some(hop),
            };
            let Some(address) = node.and_then(parse_node) else {
                break;
            };
            client = Some(address);
            if !trusted.contains(address) {
                break;
            }
        }
        client
    }
}

/// The trimmed parts of `text`, last first.
fn rsplit_outside_quotes(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest.take()?;
        let mut quoted = false;
        for (at, &byte) in text.iter().enumerate().rev() {
            if byte == b'"' {
                // Seen from the right, a string opens at the first quote that is not escaped.
                let backslashes = text[..at].iter().rev().take_while(|&&b| b == b'\\');
                quoted = !quoted || backslashes.count() % 2 == 1;
            } else if byte == separator && !quoted {
                rest = Some(&text[..at]);
                return Some(text[at + 1..].trim_ascii());
            }
        }
        Some(text.trim_ascii())
    })
}

fn for_parameter(element: &[u8]) -> Option<&[u8]> {
    rsplit_outside_quotes(element, b';').find_map(|pair| {
        let (name, value) = pair.split_at(pair.iter().position(|&byte| byte == b'=')?);
        let is_for = name.trim_ascii().eq_ignore_ascii_case(b"for");
        is_for.then(|| value[1..].trim_ascii())
    })
}

/// An address as proxies write it: perhaps quoted, in brackets, with a port or with a zone.
fn parse_node(node: &[u8]) -> Option<IpAddr> {
    let node = str::from_utf8(node).ok()?.trim_matches('"');
    let host = match (node.strip_prefix('['), node.split_once(':')) {
        (Some(bracketed), _) => bracketed.split_once(']')?.0,
        (None, Some((ipv4, port))) if !port.contains(':') => ipv4,
        (None, _) => node,
    };
    let host = host.split('%').next()?;
    // Some gateways add a port to an IPv6 address with no brackets.
    let without_port = || host.rsplit_once(':')?.0.parse().ok();
    let address: IpAddr = host.parse().ok().or_else(without_port)?;
    Some(address.to_canonical())
}
