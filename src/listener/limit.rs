use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};

use super::door::{Door, Settings};
use super::{Connection, ConnectionStats, Listener};
use crate::algorithm::{Lock, Quota};
use crate::middleware::options::EmergencyBlock;
use crate::request::AddressList;

/// Caps, a rate and address lists for connections. Clones, and all their listeners, share them.
///
/// Each method also takes effect while the server runs. A refused connection is closed with no
/// answer. The addresses are those of the sockets, so behind a proxy they are the proxy's.
#[derive(Clone, Debug)]
pub struct ConnectionLimit {
    door: Arc<Door>,
    settings: Arc<Lock<Settings>>,
    #[cfg(feature = "policy")]
    policy: Option<crate::policy::PolicyHandle>,
}

impl ConnectionLimit {
    /// No limits yet.
    #[must_use]
    pub fn new() -> Self {
        Self {
            door: Door::new(),
            settings: Arc::default(),
            #[cfg(feature = "policy")]
            policy: None,
        }
    }

    /// Follows a policy's `[connections]` section as it changes, and its emergency block.
    ///
    /// The policy's address lists apply to connections only if it has that section. Its trusted
    /// proxies pass the lists and `max_per_ip`, since they stand for many clients. What the
    /// methods below set applies where the policy sets nothing.
    #[cfg(feature = "policy")]
    #[must_use]
    pub fn from_policy(policy: &crate::policy::PolicyHandle) -> Self {
        let mut limit = Self::new().blocked_by(policy.block());
        limit.policy = Some(policy.clone());
        limit
    }

    /// Caps the open connections.
    #[must_use]
    pub fn max(self, connections: u64) -> Self {
        self.set(|settings| settings.max = Some(connections))
    }

    /// Caps the open connections of one address, or of one IPv6 prefix.
    #[must_use]
    pub fn max_per_ip(self, connections: u64) -> Self {
        self.set(|settings| settings.max_per_ip = Some(connections))
    }

    /// The leading bits of an IPv6 address that make one client. Default: 64.
    #[must_use]
    pub fn ipv6_prefix(self, bits: u8) -> Self {
        self.set(|settings| settings.ipv6_prefix = bits)
    }

    /// Limits new connections.
    #[must_use]
    pub fn rate(self, quota: Quota) -> Self {
        self.set(|settings| settings.rate = Some(quota))
    }

    /// Starts the [`rate`](Self::rate) at zero, with an empty bucket, and raises it evenly over
    /// this time from the first [`listen`](Self::listen) or [`admit`](Self::admit).
    #[must_use]
    pub fn warmup(self, warmup: Duration) -> Self {
        self.set(|settings| settings.warmup = warmup)
    }

    /// Admits only these addresses.
    #[must_use]
    pub fn allow(self, list: AddressList) -> Self {
        self.set(|settings| settings.addresses.allow = Some(list))
    }

    /// Refuses these addresses.
    #[must_use]
    pub fn deny(self, list: AddressList) -> Self {
        self.set(|settings| settings.addresses.deny = list)
    }

    /// These addresses skip the lists, the caps, the rate and the block, and use up none of them.
    #[must_use]
    pub fn exempt(self, list: AddressList) -> Self {
        self.set(|settings| settings.addresses.exempt = list)
    }

    /// Closes connections that are not exempt while the block is on.
    ///
    /// Each gets half a second, also a new one, in which layers that follow the same block can
    /// answer 503.
    #[must_use]
    pub fn blocked_by(self, block: &EmergencyBlock) -> Self {
        block.add_follower(&self.door.switch);
        self
    }

    /// Puts the limit in front of `socket`.
    pub fn listen(&self, socket: TcpListener) -> Listener {
        self.door.open(&self.settings());
        let limit = self.clone();
        Listener { socket, limit }
    }

    /// The counters.
    pub fn stats(&self) -> ConnectionStats {
        self.door.stats()
    }

    /// Admits one connection that another server has accepted, or closes it. Wrap the result in
    /// TLS, so that a refusal costs no handshake.
    #[must_use]
    pub fn admit(&self, stream: TcpStream) -> Option<Connection> {
        let peer = stream.peer_addr().ok()?;
        self.admit_from(stream, peer.ip())
    }

    pub(super) fn admit_from(&self, stream: TcpStream, peer: IpAddr) -> Option<Connection> {
        let settings = self.settings();
        self.door.open(&settings);
        Some(Connection::new(stream, self.door.admit(peer, &settings)?))
    }

    fn set(self, change: impl FnOnce(&mut Settings)) -> Self {
        change(&mut self.settings.lock());
        self
    }

    fn settings(&self) -> Settings {
        let own = self.settings.lock().clone();
        #[cfg(feature = "policy")]
        if let Some(handle) = &self.policy {
            return overlay(own, &handle.policy());
        }
        own
    }
}

/// What the policy sets wins over what was set in code.
#[cfg(feature = "policy")]
fn overlay(mut own: Settings, policy: &crate::policy::Policy) -> Settings {
    let lists = policy.clients.address_rules();
    let unless_empty = |list: AddressList, own| if list.is_empty() { own } else { list };
    own.addresses.exempt = unless_empty(lists.exempt, own.addresses.exempt);
    own.proxies = policy.clients.trusted_proxies.clone();
    if let Some(connections) = policy.connections.as_ref().filter(|_| policy.enabled) {
        own.max = connections.max.or(own.max);
        own.max_per_ip = connections.max_per_ip.or(own.max_per_ip);
        own.ipv6_prefix = policy.clients.ipv6_prefix;
        own.rate = connections.rate.or(own.rate);
        own.warmup = connections.warmup.unwrap_or(own.warmup);
        own.addresses.allow = lists.allow.or(own.addresses.allow);
        own.addresses.deny = unless_empty(lists.deny, own.addresses.deny);
    }
    own
}

impl Default for ConnectionLimit {
    fn default() -> Self {
        Self::new()
    }
}
