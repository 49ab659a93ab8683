use std::fmt;
use std::time::Duration;

use super::{LimitBuilder, set_quota};
use crate::policy::spec::node::Node;
use crate::policy::spec::quantity::{Unit, duration_text, size_text};
use crate::policy::spec::{Policy, PolicyError, read};
use crate::search::Engine;
use crate::settings::Named;
use crate::{Format, OnFailure, OnTimeout, Quota, QuotaHeaders};

/// Builds a [`Policy`], which is checked by the same rules as a file.
///
/// Any `memory_`, `backlog_`, `connections_`, `jwt_` or `store_` method turns its section on.
///
/// ```
/// use std::time::Duration;
/// use tower_weir::Quota;
/// use tower_weir::policy::{Limit, Policy};
/// use tower_weir::policy::{Action, Engine};
///
/// let quota = Quota::new(600, Duration::from_secs(60));
/// let policy = Policy::builder()
///     .engine(Engine::Meilisearch)
///     .limit("search", Limit::builder().action(Action::Search).per("api_key").rate(quota))
///     .build()?;
/// assert!(policy.limit("search").is_some());
///
/// let mistake = Policy::builder().limit("search", Limit::builder().per("user").rate(quota));
/// assert_eq!(mistake.build().unwrap_err().key(), Some("limits.search.per"));
/// # Ok::<(), tower_weir::policy::PolicyError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct PolicyBuilder {
    pub(in crate::policy::spec) tree: Node,
}

impl PolicyBuilder {
    pub(in crate::policy::spec) fn new() -> Self {
        Self {
            tree: Node::table(),
        }
    }

    /// Checks the policy, and reports its first mistake.
    pub fn build(self) -> Result<Policy, PolicyError> {
        read::policy(&self.tree)
    }

    /// Adds a [`LimitBuilder`] or a [`Limit`](crate::policy::Limit). Each name can be used once.
    pub fn limit(mut self, name: &str, limit: impl Into<LimitBuilder>) -> Self {
        self.tree
            .slot(&["limits"])
            .entries_mut()
            .push((name.to_owned(), limit.into().tree));
        self
    }

    /// Limits new connections. The quota sets `burst` too.
    pub fn connections_rate(mut self, quota: Quota) -> Self {
        set_quota(
            self.tree.slot(&["connections"]),
            "rate",
            "burst",
            quota,
            Unit::Count,
        );
        self
    }

    setters! {
        /// Reads actions and indexes from this engine's routes.
        engine(engine: Engine) ["engine"] = engine.spelling();
        /// Says where the engine's routes start, such as `/es`. Default: at the root.
        path_prefix(path: &str) ["path_prefix"] = path;
        /// Turns the whole policy on or off. Default: on.
        enabled(enabled: bool) ["enabled"] = enabled;
        /// Caps a body that must be read to be counted. Default: 100 MiB.
        max_counted_body(bytes: u64) ["max_counted_body"] = bytes;

        /// Sets the shape of refusals. Default: the engine's, else JSON.
        response_format(format: Format) ["response", "format"] = format.spelling();
        /// Adds quota headers to responses. Default: none.
        response_headers(headers: QuotaHeaders) ["response", "headers"] = headers.spelling();

        /// Adds comma-separated addresses or ranges whose forwarding header is believed.
        trusted_proxies(addresses: &str) ["clients", "trusted_proxies"] += addresses;
        /// Believes the forwarding header of requests with no peer address. Default: false.
        trust_unix_socket(trust: bool) ["clients", "trust_unix_socket"] = trust;
        /// Names the header that trusted proxies set. Default: `x-forwarded-for`.
        forwarded_header(name: &str) ["clients", "forwarded_header"] = name;
        /// Treats IPv6 addresses that share this many bits as one client. Default: 64.
        ipv6_prefix(bits: u8) ["clients", "ipv6_prefix"] = bits;
        /// Adds comma-separated addresses or ranges that are never limited, denied or blocked.
        exempt(addresses: &str) ["clients", "exempt"] += addresses;
        /// Adds comma-separated addresses or ranges to the only ones that get in.
        allow(addresses: &str) ["clients", "allow"] += addresses;
        /// Adds comma-separated addresses or ranges that are refused.
        deny(addresses: &str) ["clients", "deny"] += addresses;
        /// Adds a path pattern that is never limited.
        exempt_path(pattern: &str) ["clients", "exempt_paths"] += pattern;

        /// Sets the memory limit as a percentage of what is available. Default: 80.
        memory_limit_percent(percent: f64) ["memory", "limit"] = format!("{percent}%");
        /// Sets the memory limit as a size.
        memory_limit_bytes(bytes: u64) ["memory", "limit"] = size_text(bytes);
        /// Sets the body size from which a request can be held. Default: 64 KiB.
        memory_large_request(bytes: u64) ["memory", "large_request"] = bytes;
        /// Sets the bytes reserved for each byte of body. Default: 1.
        memory_factor(factor: f64) ["memory", "factor"] = factor;
        /// Sets how far use must fall before held requests go on, as a percentage. Default: 5.
        memory_release_percent(percent: f64) ["memory", "release"] = format!("{percent}%");
        /// Sets how far use must fall before held requests go on, as a size.
        memory_release_bytes(bytes: u64) ["memory", "release"] = size_text(bytes);
        /// Sets how long a request is held. Default: 60 s.
        memory_max_hold(time: Duration) ["memory", "max_hold"] = duration_text(time);
        /// Chooses what becomes of a request that was held that long. Default: it is refused.
        memory_on_timeout(choice: OnTimeout) ["memory", "on_timeout"] = choice.spelling();
        /// Sets how many requests may be held. Default: 1,000.
        memory_max_held(held: u64) ["memory", "max_held"] = held;
        /// Sets how long an upload that holds a reservation may stall. Default: 10 s.
        memory_body_timeout(time: Duration) ["memory", "body_timeout"] = duration_text(time);
        /// Admits a large request over the limit when no other is in flight. Default: true.
        memory_admit_when_idle(admit: bool) ["memory", "admit_when_idle"] = admit;
        /// Shares memory between the keys that are held, named as in a limit's `per`.
        memory_fair_by(key: &str) ["memory", "fair_by"] += key;

        /// Caps the open connections.
        connections_max(connections: u64) ["connections", "max"] = connections;
        /// Caps the open connections of one address.
        connections_max_per_ip(connections: u64) ["connections", "max_per_ip"] = connections;
        /// Raises the rate of new connections from zero over this time.
        connections_warmup(time: Duration) ["connections", "warmup"] = duration_text(time);

        /// Adds the URL of a Redis server. Only a cluster and Sentinel take more than one.
        store_redis(url: &str) ["store", "redis"] += url;
        /// Treats the URLs as nodes of a Redis Cluster. Default: false.
        store_cluster(cluster: bool) ["store", "cluster"] = cluster;
        /// Treats the URLs as sentinels, which know the primary by this name.
        store_sentinel(primary: &str) ["store", "sentinel"] = primary;
        /// Sets the user of the sentinels themselves.
        store_sentinel_user(user: &str) ["store", "sentinel_user"] = user;
        /// Sets the password of the sentinels themselves.
        store_sentinel_password(password: &str) ["store", "sentinel_password"] = password;
        /// Makes the policy and the block those of the whole fleet. It needs a secret. Default: false.
        store_fleet(fleet: bool) ["store", "fleet"] = fleet;
        /// Names this instance in the fleet's view. Default: its host and process.
        store_instance(name: &str) ["store", "instance"] = name;
        /// Sets the start of every key in Redis. Default: `weir`.
        store_prefix(prefix: &str) ["store", "prefix"] = prefix;
        /// Keys the digest of client keys. It must be the same on every instance.
        store_secret(secret: &str) ["store", "secret"] = secret;
        /// Lets an instance take tokens in small batches. Default: true.
        store_lease(lease: bool) ["store", "lease"] = lease;
        /// Sets how long one call to Redis may take. Default: 50 ms.
        store_timeout(time: Duration) ["store", "timeout"] = duration_text(time);
        /// Chooses what happens while Redis is away. Default: each instance limits alone.
        store_on_failure(choice: OnFailure) ["store", "on_failure"] = choice.spelling();
    }
}

impl fmt::Debug for PolicyBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PolicyBuilder").finish_non_exhaustive()
    }
}
