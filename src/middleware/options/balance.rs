use std::time::Duration;

use futures_util::future::BoxFuture;

use super::Usage;
use crate::algorithm::Quota;
use crate::key::KeyError;

/// What one key has left of one quota.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Balance {
    /// What the quota counts: `requests`, `operations`, `bytes` or `download`.
    pub unit: &'static str,
    /// The quota that the key was last charged under, or else the limit's own.
    pub quota: Quota,
    /// The whole tokens that it can spend now.
    pub remaining: u64,
    /// Tokens that it owes, or has booked ahead, beyond an empty bucket.
    pub debt: u64,
    /// How long until it has its whole allowance again.
    pub full_in: Duration,
    /// What it has used, if the quota is a calendar quota.
    pub usage: Option<Usage>,
    /// How long it stays banned, if it is.
    pub banned_for: Option<Duration>,
}

/// The bucket of a key that an operator has named.
pub trait KeyBucket: Send + Sync {
    fn balance(&self) -> BoxFuture<'_, Result<Balance, KeyError>>;

    /// `None` where no calendar quota can apply.
    fn usage(&self) -> BoxFuture<'_, Result<Option<Usage>, KeyError>>;

    fn reset(&self) -> BoxFuture<'_, Result<(), KeyError>>;
}
