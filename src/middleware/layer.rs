//! What makes a layer one limit, and its handle.

use super::decision::Stages;
use super::options::{Key, KeyBucket, Options, Stats};
use crate::algorithm::Flow;
use crate::key::KeyError;
use crate::request::RequestHead;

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
pub trait LimitLayer: Limit {}

pub trait Limit: Send + Sync + 'static {
    fn options(&self) -> &Options;

    /// Says what the limit needs for a request.
    fn ask<'a>(&'a self, head: &RequestHead<'_>, stages: &mut Stages<'a, '_>);

    fn precedence(&self) -> Precedence {
        Precedence::Checks
    }

    /// False if the limit does not look at the body's length, which takes a dynamic call to learn.
    #[inline(always)]
    fn needs_length(&self) -> bool {
        true
    }

    #[inline(always)]
    fn wants_slot_given(&self) -> bool {
        false
    }

    #[inline(always)]
    fn wants_allowance_given(&self) -> bool {
        false
    }

    fn bucket_of(&self, _key: &[&str]) -> Result<Box<dyn KeyBucket>, KeyError> {
        Err(KeyError::no_quota())
    }

    /// Called when the layer is applied, for work that requests should not pay for.
    fn start(&self) {}

    /// Adds the figures that the counters does not keep.
    fn add_gauges(&self, _stats: &mut Stats) {}

    fn read_stats(&self) -> Stats {
        let mut stats = self.options().counters.stats();
        self.add_gauges(&mut stats);
        stats
    }
}

/// A request that is not HTTP, as its limit sees it.
pub(crate) struct Call {
    pub key: Key,
    pub cost: u64,
    pub flow: Option<Flow>,
}

/// A limit that needs no more of a request than a [`Call`] has.
pub(crate) trait CallLimit: Limit {
    fn ask_call<'a>(&'a self, call: Call, stages: &mut Stages<'a, '_>);

    fn has_queue(&self) -> bool;

    fn has_store(&self) -> bool;

    /// Whether it has options that only work on HTTP.
    fn reads_heads(&self) -> bool;
}

/// When a limit is asked, among several.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Precedence {
    /// First, since they can exempt a request from all the others.
    Addresses,
    /// What takes nothing yet.
    Checks,
    /// Before totals, so that a key's flood does not even borrow what others need.
    OwnBucket,
    TotalBucket,
    /// Late, and by a digest of their settings, since they reserve as soon as they are asked.
    Memory(u64),
    Slots,
}

impl<L: LimitLayer> Handle<L> {
    /// The limit's name.
    pub fn name(&self) -> String {
        self.0.options().counters.label().name.to_string()
    }

    /// The limit's counters and gauges.
    pub fn stats(&self) -> Stats {
        self.0.read_stats()
    }

    /// Switches between watching and enforcing.
    pub fn set_watch(&self, watch: bool) {
        self.0.options().counters.set_watch(watch);
    }
}
