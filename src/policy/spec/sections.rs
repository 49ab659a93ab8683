//! The sections of a policy other than its limits, and their defaults.

use std::time::Duration;

use http::HeaderName;

use super::{JwtSettings, RedisUrl, Secret};
use crate::key::ClientIp;
use crate::policy::pattern::PathPattern;
use crate::request::AddressRules;
use crate::{AddressList, Format, OnFailure, Quota, QuotaHeaders};

#[derive(Clone, PartialEq)]
pub(crate) struct Response {
    /// As written. `Policy::format` gives the effective one.
    pub(crate) format: Option<Format>,
    pub(crate) headers: QuotaHeaders,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Clients {
    pub(crate) trusted_proxies: AddressList,
    pub(crate) trust_unix_socket: bool,
    pub(crate) forwarded_header: HeaderName,
    pub(super) names_header: Uncompared,
    pub(crate) ipv6_prefix: u8,
    pub(crate) exempt: AddressList,
    /// Empty only when the key is absent.
    pub(crate) allow: AddressList,
    pub(crate) deny: AddressList,
    pub(crate) exempt_paths: Vec<PathPattern>,
    pub(crate) jwt: Option<JwtSettings>,
}

/// A fact about how a policy was written, which does not make it another policy.
#[derive(Clone, Copy)]
pub(super) struct Uncompared(pub bool);

impl PartialEq for Uncompared {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Connections {
    pub(crate) max: Option<u64>,
    pub(crate) max_per_ip: Option<u64>,
    pub(crate) rate: Option<Quota>,
    pub(crate) warmup: Option<Duration>,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Store {
    /// At least one, and more only with `cluster` or `sentinel`.
    pub(crate) redis: Vec<RedisUrl>,
    pub(crate) cluster: bool,
    /// The name of the primary.
    pub(crate) sentinel: Option<String>,
    pub(crate) sentinel_user: Option<String>,
    pub(crate) sentinel_password: Option<Secret>,
    pub(crate) fleet: bool,
    pub(crate) instance: Option<String>,
    pub(crate) prefix: String,
    pub(crate) secret: Option<Secret>,
    pub(crate) lease: bool,
    pub(crate) timeout: Duration,
    pub(crate) on_failure: OnFailure,
}

impl Default for Response {
    fn default() -> Self {
        Self {
            format: None,
            headers: QuotaHeaders::None,
        }
    }
}

impl Clients {
    pub(crate) fn address_rules(&self) -> AddressRules {
        AddressRules {
            exempt: self.exempt.clone(),
            allow: (!self.allow.is_empty()).then(|| self.allow.clone()),
            deny: self.deny.clone(),
        }
    }

    pub(super) fn trusts_no_one(&self) -> bool {
        self.trusted_proxies.is_empty() && !self.trust_unix_socket
    }

    pub(crate) fn client_ip(&self) -> ClientIp {
        let client = ClientIp::new()
            .ipv6_prefix(self.ipv6_prefix)
            .trust_unix_socket(self.trust_unix_socket);
        match self.trusts_no_one() {
            // The policy has a warning of its own for a header that is not read.
            true => client,
            false => client
                .trusted_proxies(self.trusted_proxies.clone())
                .forwarded_header(self.forwarded_header.as_str()),
        }
    }
}

impl Default for Clients {
    fn default() -> Self {
        Self {
            trusted_proxies: AddressList::default(),
            trust_unix_socket: false,
            forwarded_header: HeaderName::from_static("x-forwarded-for"),
            names_header: Uncompared(false),
            ipv6_prefix: 64,
            exempt: AddressList::default(),
            allow: AddressList::default(),
            deny: AddressList::default(),
            exempt_paths: Vec::new(),
            jwt: None,
        }
    }
}

impl Store {
    /// Empty if there is none.
    #[cfg(feature = "redis")]
    pub(crate) fn secret(&self) -> &str {
        self.secret.as_ref().map_or("", Secret::expose)
    }

    pub(super) fn check_urls(&self) -> Result<(), &'static str> {
        match self.redis.len() > 1 && !self.cluster && self.sentinel.is_none() {
            true => Err("expected one URL, or `cluster = true` or `sentinel` with several"),
            false => Ok(()),
        }
    }

    pub(super) fn at(redis: Vec<RedisUrl>) -> Self {
        Self {
            redis,
            cluster: false,
            sentinel: None,
            sentinel_user: None,
            sentinel_password: None,
            fleet: false,
            instance: None,
            prefix: "weir".to_owned(),
            secret: None,
            lease: true,
            timeout: Duration::from_millis(50),
            on_failure: OnFailure::Local,
        }
    }
}
