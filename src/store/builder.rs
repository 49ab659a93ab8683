use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::client::Client;
use super::connection::Target;
use super::key_name::KeyNames;
use super::link::Link;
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
    pub fn lease(mut self, lease: bool) -> Self {
        self.lease = lease;
        self
    }

    /// Sets how long Redis may be silent after a call before it counts as away. Default: 50 ms.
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
        let password = self.sentinel_password.as_deref();
        let target = match &self.urls {
            Urls::Sentinel(urls, primary) => Target::sentinel(urls, primary, password, roots)?,
            _ if password.is_some() => {
                return Err(StoreError("a sentinel password needs `sentinel_builder`"));
            }
            Urls::Server(url) => Target::server(url, roots)?,
            Urls::Cluster(urls) => Target::cluster(urls, roots)?,
        };
        let (jobs, inbox) = tokio::sync::mpsc::unbounded_channel();
        let client = Arc::new(Client {
            names: KeyNames::new(&self.prefix, &self.secret),
            timeout: self.timeout,
            on_failure: self.on_failure,
            table: Lock::new(Table::new(self.lease)),
            link: Link::new(),
            counters: Default::default(),
            pipe: Pipe::new(),
            shared_keys: 0.into(),
            group_size: match self.urls {
                Urls::Cluster(_) => 1,
                Urls::Server(_) | Urls::Sentinel(..) => GROUP_SIZE,
            },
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
