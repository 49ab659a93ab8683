//! Reads and resets what single keys have of a policy's limits.

use super::PolicyHandle;
use crate::key::KeyError;
use crate::middleware::options::{Balance, KeyBucket, Usage, usages};

impl PolicyHandle {
    /// What one key has left of each quota of the limit `name`. `key` has a text for each part of
    /// the limit's `per`, in the order of the alphabet.
    ///
    /// ```
    /// use tower_weir::policy::{Policy, PolicyLayer};
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tower::BoxError> {
    /// let policy = Policy::from_toml("limits.plan = { per = 'api_key', rate = '600/min' }")?;
    /// let handle = PolicyLayer::new(policy)?.handle();
    /// assert_eq!(handle.balances("plan", &["sk-1"]).await?[0].remaining, 600);
    /// # Ok(()) }
    /// ```
    pub async fn balances(&self, name: &str, key: &[&str]) -> Result<Vec<Balance>, KeyError> {
        let mut balances = Vec::new();
        for bucket in self.buckets_of(name, key)? {
            balances.push(bucket.balance().await?);
        }
        Ok(balances)
    }

    /// What one key, [named as above](Self::balances), has used of each calendar quota of a limit,
    /// in this period and in the one before.
    pub async fn usage(&self, name: &str, key: &[&str]) -> Result<Vec<Usage>, KeyError> {
        Ok(self.usages(name, &[key]).await?.concat())
    }

    /// As [`usage`](Self::usage), for each of any number of keys.
    pub async fn usages<K: AsRef<[S]>, S: AsRef<str>>(
        &self,
        name: &str,
        keys: &[K],
    ) -> Result<Vec<Vec<Usage>>, KeyError> {
        usages(keys, |key| self.buckets_of(name, key)).await
    }

    /// Gives one key, [named as above](Self::balances), its whole allowance of a limit again. That
    /// ends its ban, and sets its use in this period to 0.
    pub async fn reset(&self, name: &str, key: &[&str]) -> Result<(), KeyError> {
        for bucket in self.buckets_of(name, key)? {
            bucket.reset().await?;
        }
        Ok(())
    }

    pub(crate) fn buckets_of(
        &self,
        name: &str,
        key: &[&str],
    ) -> Result<Vec<Box<dyn KeyBucket>>, KeyError> {
        let active = self.active();
        let rule = active
            .rule(name)
            .ok_or_else(|| KeyError::new(format!("there is no limit named {name:?}")))?;
        rule.buckets_of(key, active.policy.clients.ipv6_prefix)
    }
}
