//! The emergency block.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use tokio::sync::Notify;

use crate::algorithm::Lock;

/// One switch that stops all traffic that is not exempt. Clones share it.
///
/// While it is on, everything that follows it refuses with 503 `blocked`. Turning it on also
/// releases their waiters, and a [listener](crate::listener) closes its open connections.
///
/// ```
/// # use tower::{ServiceExt, Layer};
/// use tower_weir::{ConcurrencyLimitLayer, EmergencyBlock};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let block = EmergencyBlock::new();
/// let layer = ConcurrencyLimitLayer::new(8).blocked_by(&block);
///
/// block.set_enabled(true);
/// # let app = layer.layer(axum::Router::new());
/// # let request = http::Request::new(String::new());
/// assert_eq!(app.oneshot(request).await.unwrap().status(), 503);
/// # }
/// ```
#[derive(Clone, Default)]
pub struct EmergencyBlock(Arc<Lock<Followers>>);

#[derive(Default)]
struct Followers {
    /// Takes over a switching, and says whether it did.
    relay: Option<Arc<dyn Fn(bool) -> bool + Send + Sync>>,
    enabled: bool,
    switches: Vec<Weak<Switch>>,
}

impl EmergencyBlock {
    /// A block that is off.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// Turns the block on, or lifts it. That of a policy with `fleet = true` switches here at once,
    /// and on the other instances within a second.
    pub fn set_enabled(&self, enabled: bool) {
        let relay = self.0.lock().relay.clone();
        if !relay.is_some_and(|relay| relay(enabled)) {
            self.apply(enabled);
        }
    }

    #[cfg(all(feature = "policy", feature = "redis"))]
    pub(crate) fn relay_through(&self, relay: impl Fn(bool) -> bool + Send + Sync + 'static) {
        self.0.lock().relay = Some(Arc::new(relay));
    }

    /// Switches this process alone.
    pub(crate) fn apply(&self, enabled: bool) {
        let mut followers = self.0.lock();
        if std::mem::replace(&mut followers.enabled, enabled) == enabled {
            return;
        }
        tracing::warn!(enabled, "emergency block");
        for switch in followers.switches.iter().filter_map(Weak::upgrade) {
            switch.set(enabled);
        }
    }

    /// Whether the block is on.
    pub fn is_enabled(&self) -> bool {
        self.0.lock().enabled
    }

    pub(crate) fn add_follower(&self, switch: &Arc<Switch>) {
        let mut followers = self.0.lock();
        if followers.enabled {
            switch.set(true);
        }
        followers.switches.retain(|known| known.strong_count() > 0);
        followers.switches.push(Arc::downgrade(switch));
    }
}

impl std::fmt::Debug for EmergencyBlock {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("EmergencyBlock")
            .field("enabled", &self.is_enabled())
            .finish()
    }
}

/// One follower's copy of the block, and its other flag. A request reads them without a lock.
#[derive(Debug, Default)]
pub struct Switch {
    /// How many of the blocks that it follows are on.
    on: AtomicUsize,
    /// Whether the follower's limits keep samples for advice, which requests look up here too.
    samples: AtomicBool,
    turned_on: Notify,
}

impl Switch {
    #[inline]
    pub(crate) fn is_blocked(&self) -> bool {
        self.on.load(SeqCst) > 0
    }

    #[inline]
    pub(crate) fn samples(&self) -> bool {
        self.samples.load(SeqCst)
    }

    pub(crate) fn start_sampling(&self) {
        self.samples.store(true, SeqCst);
    }

    /// Resolves once the block is on, even if it is lifted again before the next poll.
    pub(crate) async fn until_on(&self) {
        // Made before the flag is read, so that a change between the two is not missed.
        let notified = self.turned_on.notified();
        if !self.is_blocked() {
            notified.await;
        }
    }

    fn set(&self, on: bool) {
        if on {
            self.on.fetch_add(1, SeqCst);
            self.turned_on.notify_waiters();
        } else {
            self.on.fetch_sub(1, SeqCst);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lifting_one_block_leaves_another_in_force() {
        let (switch, blocks) = (
            Arc::<Switch>::default(),
            [EmergencyBlock::new(), EmergencyBlock::new()],
        );
        blocks[0].set_enabled(true);
        blocks.iter().for_each(|block| block.add_follower(&switch));
        for (at, enabled, on) in [
            (1, false, true),
            (1, true, true),
            (0, false, true),
            (1, false, false),
        ] {
            blocks[at].set_enabled(enabled);
            assert_eq!(switch.is_blocked(), on);
        }
    }
}
