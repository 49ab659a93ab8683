//! Slots to take directly, with no service.

use std::fmt;
use std::hash::Hash;
use std::time::Duration;

use super::ending::Ending;
use crate::algorithm::{Flow, digest};
use crate::middleware::decision::{Admission, admit_call};
use crate::middleware::limit::{Call, CallLimit, Limit, apply};
use crate::{ConcurrencyLimitLayer, Handle, Rejection};

/// A number of slots with a bounded, fair queue, for work that is not a service. Clones share it.
///
/// ```
/// use std::time::Duration;
/// use tower_weir::{ConcurrencyLimiter, Reason};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let merges = ConcurrencyLimiter::new(2).queue(100, Duration::from_secs(5));
///
/// let both = merges.acquire_for("acme", 2).await.unwrap();
/// let refused = merges.acquire_for("globex", 1).await.unwrap_err();
/// assert_eq!(refused.reason(), Reason::QueueTimeout);
/// drop(both);
/// assert!(merges.acquire(1).await.is_ok());
/// # }
/// ```
///
/// For a name, an adaptive number, a block or a store, make it `from` a [`ConcurrencyLimitLayer`].
/// The two then share their slots.
///
/// The layer's options that read a request, such as `per` and `cost`, do not apply to the limiter.
#[derive(Clone, Debug)]
pub struct ConcurrencyLimiter(ConcurrencyLimitLayer);

/// Slots of a [`ConcurrencyLimiter`], until this is dropped.
#[must_use = "the slots are free again as soon as it is dropped"]
pub struct Permit(Option<Admission>);

impl ConcurrencyLimiter {
    /// At most `slots` in use at once, and no queue.
    #[must_use]
    pub fn new(slots: usize) -> Self {
        ConcurrencyLimitLayer::new(slots).into()
    }

    /// Lets up to `len` callers wait, each for at most `max_wait`. Default: none.
    #[must_use]
    pub fn queue(self, len: usize, max_wait: Duration) -> Self {
        Self(self.0.queue(len, max_wait))
    }

    /// Takes `slots`, and waits for them behind earlier callers if the queue allows.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future frees the place in the queue.
    pub async fn acquire(&self, slots: u64) -> Result<Permit, Rejection> {
        self.take(slots, None).await
    }

    /// As [`acquire`](Self::acquire), but the keys that wait share the slots' time, as with
    /// [`ConcurrencyLimitLayer::fair_by`].
    pub fn acquire_for<'a, K: Hash + ?Sized>(
        &'a self,
        key: &K,
        slots: u64,
    ) -> impl Future<Output = Result<Permit, Rejection>> + Send + use<'a, K> {
        self.take(slots, Some(Flow::of_key(digest(key))))
    }

    /// A handle that reads the statistics, and changes the number of slots.
    #[must_use]
    pub fn handle(&self) -> Handle<ConcurrencyLimitLayer> {
        self.0.handle()
    }

    async fn take(&self, cost: u64, flow: Option<Flow>) -> Result<Permit, Rejection> {
        let (key, mut admission) = (Default::default(), Admission::new());
        self.0
            .decide_call(Call { key, cost, flow }, &mut admission)?;
        if admission.has_needs() {
            Box::pin(admit_call(&mut admission)).await?;
        }
        admission.begin();
        Ok(Permit(Some(admission)))
    }
}

impl From<ConcurrencyLimitLayer> for ConcurrencyLimiter {
    fn from(layer: ConcurrencyLimitLayer) -> Self {
        apply([&layer as &dyn Limit], false);
        if layer.reads_heads() {
            layer.options().counters.warn_once("a `ConcurrencyLimiter` has no requests, so options that read one, such as `per` and `cost`, do nothing: give the cost and the key to its methods");
        }
        Self(layer)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let (is_ok, rejection) = (!std::thread::panicking(), None);
        if let Some(admission) = self.0.take() {
            Ending { is_ok, rejection }.end(admission);
        }
    }
}

impl fmt::Debug for Permit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Permit").finish_non_exhaustive()
    }
}
