use super::{Options, Stats};

/// Reads and changes one layer's limit while it runs. Clones share it.
///
/// ```
/// use tower_weir::{Quota, RateLimitLayer};
///
/// let layer = RateLimitLayer::new(Quota::per_second(20)).name("plan").watch(true);
/// let handle = layer.handle();
///
/// handle.set_quota(Quota::per_second(50));
/// handle.set_watch(false);
/// assert_eq!((handle.name().as_str(), handle.stats().watch), ("plan", false));
/// ```
#[derive(Clone, Debug)]
pub struct Handle<L>(pub(crate) L);

/// Implemented by each of this crate's single-limit layers, and by no other type.
pub trait LimitLayer: Single {}

pub trait Single: Send + Sync + 'static {
    fn options(&self) -> &Options;

    /// Adds the figures that the ledger does not keep.
    fn add_gauges(&self, _stats: &mut Stats) {}

    fn read_stats(&self) -> Stats {
        let mut stats = self.options().ledger.stats();
        self.add_gauges(&mut stats);
        stats
    }
}

impl<L: LimitLayer> Handle<L> {
    /// The limit's name.
    pub fn name(&self) -> String {
        self.0.options().ledger.label().name.to_string()
    }

    /// The limit's counters and gauges.
    pub fn stats(&self) -> Stats {
        self.0.read_stats()
    }

    /// Switches between watching and enforcing.
    pub fn set_watch(&self, watch: bool) {
        self.0.options().ledger.set_watch(watch);
    }
}
