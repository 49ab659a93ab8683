//! What a key has used of a calendar quota.

use std::fmt;
use std::time::SystemTime;

use futures_util::future::try_join_all;

use super::KeyBucket;
use crate::algorithm::Quota;
use crate::key::KeyError;

/// Keys that are read at once, so that a long list holds up neither a store nor a worker.
const AT_ONCE: usize = 64;

/// What one key has used of a calendar quota, whatever its plan was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// What the quota counts: `requests`, `operations`, `bytes` or `download`.
    pub unit: &'static str,
    /// The tokens used in this period.
    pub current: u64,
    /// The tokens used in the period before.
    pub previous: u64,
    /// When this period began.
    pub since: SystemTime,
}

/// A key has reached a share of its calendar quota, for the first time in this period.
///
/// `Debug` leaves out the key.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct UsageAlert {
    /// The limit's name.
    pub limit: String,
    /// The texts and numbers that make up the key, each cut to 256 bytes. An API key is a secret.
    pub key: Vec<String>,
    /// The share that the callback was set for.
    pub percent: u8,
    /// The key's quota.
    pub quota: Quota,
    /// What it has used.
    pub usage: Usage,
}

impl fmt::Debug for UsageAlert {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UsageAlert")
            .field("limit", &self.limit)
            .field("percent", &self.percent)
            .field("quota", &self.quota)
            .field("usage", &self.usage)
            .finish_non_exhaustive()
    }
}

/// For each key, its use of each calendar quota among the buckets that `buckets_of` gives.
pub(crate) async fn usages<K: AsRef<[S]>, S: AsRef<str>>(
    keys: &[K],
    buckets_of: impl Fn(&[&str]) -> Result<Vec<Box<dyn KeyBucket>>, KeyError>,
) -> Result<Vec<Vec<Usage>>, KeyError> {
    let mut usages = Vec::with_capacity(keys.len());
    for (at, some) in keys.chunks(AT_ONCE).enumerate() {
        if at > 0 {
            tokio::task::yield_now().await;
        }
        let mut readings = Vec::new();
        for key in some {
            let parts = Vec::from_iter(key.as_ref().iter().map(S::as_ref));
            readings.push(usage_of(buckets_of(&parts)?));
        }
        usages.extend(try_join_all(readings).await?);
    }
    Ok(usages)
}

async fn usage_of(buckets: Vec<Box<dyn KeyBucket>>) -> Result<Vec<Usage>, KeyError> {
    let mut usages = Vec::new();
    for bucket in buckets {
        usages.extend(bucket.usage().await?);
    }
    match usages.is_empty() {
        true => Err(KeyError::new("only a calendar quota keeps a key's usage")),
        false => Ok(usages),
    }
}
