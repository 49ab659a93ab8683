use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::client::Client;
use super::connection::Target;
use super::key_name::KeyNames;
use super::link::Link;
use super::offline::Offline;
use super::pipe::Pipe;
use super::table::Table;
use super::{RedisStore, StoreError, driver};
use crate::OnFailure;
use crate::algorithm::Lock;

/// The buckets that one command visits at most, since a script blocks Redis while it runs.
const GROUP_SIZE: usize = 16;

/// The options of a [`RedisStore`].
///
/// ```no_run
/// use std::time::Duration;
/// use tower_weir::{OnFailure, store::RedisStore};
///
/// let store = RedisStore::builder("rediss://redis.internal:6380")
///     .prefix("search")
///     .timeout(Duration::from_millis(20))
///     .on_failure(OnFailure::Reject)
///     .build()?;
/// # Ok::<_, tower_weir::store::StoreError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct RedisStoreBuilder {
    urls: Urls,
    prefix: String,
    secret: Vec<u8>,
    lease: bool,
    timeout: Duration,
    on_failure: OnFailure,
    root_certificate: Option<Vec<u8>>,
    sentinel_user: Option<String>,
    sentinel_password: Option<String>,
}

#[derive(Clone)]
pub(super) enum Urls {
    Server(String),
    /// With the name of the primary.
    Sentinel(Vec<String>, String),
    Cluster(Vec<String>),
}

impl RedisStoreBuilder {
    /// Sets what every key's name starts with, to keep services apart. Default: `weir`.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// Keys the digest of client keys. All instances need the same secret.
    ///
    /// Default: none, so whoever can read Redis can test a guess at a key, such as an address.
    pub fn secret(mut self, secret: impl AsRef<[u8]>) -> Self {
        self.secret = secret.as_ref().to_vec();
        self
    }

    /// Whether a hot key takes its tokens in batches, which saves round trips. Default: true.
    ///
    /// A key with 8 requests in 100 ms on one instance is hot. That instance then takes about 100 ms of its
    /// demand ahead of use, and gives back what is left after 250 to 350 ms. The cap on a lease is 100 ms
    /// of refill or a thousandth of the burst, whichever is more, and never above a quarter of the burst.
    /// Where that is below 10 tokens, as for any quota under 100 a second with a burst under 10,000,
    /// nothing is leased and every decision is Redis's own.
    ///
    /// Tokens leave Redis before they are used, so the fleet's total holds. Leasing allows these errors:
    ///
    /// | Error | Bound |
    /// |---|---|
    /// | An interval admits tokens that were leased before it began. | One lease per instance |
    /// | A request is refused while another instance holds tokens. | One lease per instance, until it goes back |
    /// | A hot key that ran dry refuses while tokens gather for the next batch. | 10 ms; the tokens are not lost |
    /// | An instance dies with a lease. | One lease, until it refills |
    ///
    /// Tokens that a queue books ahead are not leased, nor are those of a calendar quota, or of a limit with bans or
    /// `charge_if`. Concurrent requests on a key still share one call.
    pub fn lease(mut self, lease: bool) -> Self {
        self.lease = lease;
        self
    }

    /// Sets how long Redis may be silent after a call before it counts as away. Default: 50 ms.
    ///
    /// An instance has at most 256 calls in flight, of up to 16 buckets each, or one on a cluster. The wait behind those
    /// does not count, nor up to a second in which Redis keeps answering the calls ahead. A call is never sent twice. One
    /// that timed out gives its tokens back if its reply comes within 15 minutes.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Chooses what happens while Redis is away. Default: [`OnFailure::Local`].
    pub fn on_failure(mut self, on_failure: OnFailure) -> Self {
        self.on_failure = on_failure;
        self
    }

    /// Trusts these PEM certificates for `rediss://`. Default: those of the system.
    pub fn root_certificate(mut self, pem: impl AsRef<[u8]>) -> Self {
        self.root_certificate = Some(pem.as_ref().to_vec());
        self
    }

    /// Sets the user of the sentinels themselves. Default: their default user.
    pub fn sentinel_user(mut self, user: impl Into<String>) -> Self {
        self.sentinel_user = Some(user.into());
        self
    }

    /// Sets the password of the sentinels themselves. Default: they have none.
    pub fn sentinel_password(mut self, password: impl Into<String>) -> Self {
        self.sentinel_password = Some(password.into());
        self
    }

    /// Makes the store, which connects in the background. Neither Redis nor a runtime need be up.
    ///
    /// # Errors
    ///
    /// If a URL or the certificate is not valid, the timeout is zero, or no thread can be started.
    pub fn build(self) -> Result<RedisStore, StoreError> {
        if self.timeout.is_zero() {
            return Err(StoreError("the store's timeout must be above zero"));
        }
        let roots = self.root_certificate.as_deref();
        let login = (
            self.sentinel_user.as_deref(),
            self.sentinel_password.as_deref(),
        );
        let is_cluster = matches!(self.urls, Urls::Cluster(_));
        let target = match &self.urls {
            _ if login.0.is_some() && login.1.is_none() => {
                return Err(StoreError("a sentinel user needs `sentinel_password`"));
            }
            Urls::Sentinel(urls, primary) => Target::sentinel(urls, primary, login, roots)?,
            _ if login.1.is_some() => {
                return Err(StoreError("a sentinel password needs `sentinel_builder`"));
            }
            Urls::Server(url) => Target::server(url, roots)?,
            Urls::Cluster(urls) => Target::cluster(urls, roots)?,
        };
        let (jobs, inbox) = tokio::sync::mpsc::unbounded_channel();
        let client = Arc::new(Client {
            names: KeyNames::new(&self.prefix, &self.secret, is_cluster),
            timeout: self.timeout,
            on_failure: self.on_failure,
            table: Lock::new(Table::new(self.lease)),
            offline: Lock::new(Offline::new()),
            link: Link::new(),
            counters: Default::default(),
            pipe: Pipe::new(),
            shared_keys: 0.into(),
            group_size: if is_cluster { 1 } else { GROUP_SIZE },
            has_used_calendars: false.into(),
            logged_no_room: false.into(),
            logged_no_notes: false.into(),
            logged_unreadable_key: false.into(),
            logged_denied_key: false.into(),
            jobs,
        });
        driver::spawn(client.clone(), target, inbox)?;
        Ok(RedisStore::owning(client))
    }

    pub(super) fn new(urls: Urls) -> Self {
        Self {
            urls,
            prefix: "weir".to_owned(),
            secret: Vec::new(),
            lease: true,
            timeout: Duration::from_millis(50),
            on_failure: OnFailure::default(),
            root_certificate: None,
            sentinel_user: None,
            sentinel_password: None,
        }
    }
}

impl fmt::Debug for RedisStoreBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStoreBuilder")
            .field("prefix", &self.prefix)
            .field("lease", &self.lease)
            .field("timeout", &self.timeout)
            .field("on_failure", &self.on_failure)
            .finish_non_exhaustive()
    }
}
