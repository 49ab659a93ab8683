//! The store of a policy's `[store]` section.

use std::any::Any;
use std::sync::Arc;

use super::RedisStore;
use crate::limits::store::SharedStore;
use crate::policy::spec::Store;
use crate::policy::{PolicyError, PolicyHandle};

impl Store {
    pub(crate) fn open(&self) -> Result<Arc<dyn SharedStore>, PolicyError> {
        let mut urls = self.redis.iter().map(|url| url.expose());
        let mut builder = match (&self.sentinel, self.cluster) {
            (Some(primary), _) => RedisStore::sentinel_builder(primary, urls),
            (None, true) => RedisStore::cluster_builder(urls),
            (None, false) => RedisStore::builder(urls.next().unwrap_or_default()),
        };
        if let Some(user) = &self.sentinel_user {
            builder = builder.sentinel_user(user);
        }
        if let Some(password) = &self.sentinel_password {
            builder = builder.sentinel_password(password.expose());
        }
        let store = builder
            .prefix(&self.prefix)
            .secret(self.secret())
            .lease(self.lease)
            .timeout(self.timeout)
            .on_failure(self.on_failure)
            .build()
            .map_err(|error| PolicyError::new("store", error.to_string()))?;
        Ok(store.as_shared())
    }
}

impl PolicyHandle {
    /// The store of the policy's `[store]` section, for its [statistics](RedisStore::stats) or for single
    /// layers to share.
    pub fn store(&self) -> Option<RedisStore> {
        let store: Arc<dyn Any + Send + Sync> = self.active().store.clone()?;
        store.downcast().ok().map(RedisStore)
    }
}
