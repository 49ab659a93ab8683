//! What makes a layer one limit.

use super::decision::{Admission, Decision};
use super::options::{Advice, KeyBucket, Options, Stats, Stored};
use crate::algorithm::Flow;
use crate::key::{KeyError, OwnedKey};
use crate::rejection::Refused;
use crate::request::RequestHead;

/// Implemented by each of this crate's single-limit layers, and by no other type.
pub trait LimitLayer: Limit {}

pub trait Limit: Send + Sync + 'static {
    fn options(&self) -> &Options;

    /// Puts the limit's answer for a request into the decision.
    fn ask<'a>(&'a self, head: &RequestHead<'_>, decision: &mut Decision<'a>);

    fn precedence(&self) -> Precedence {
        Precedence::Caps
    }

    fn bucket_of(&self, _key: &[&str]) -> Result<Box<dyn KeyBucket>, KeyError> {
        Err(KeyError::no_quota())
    }

    /// Called when the layer is applied, for work that requests should not pay for.
    fn start(&self) {}

    /// Called when it is applied and gets no key from outside, as `for_any()` can give it.
    fn warn_if_keyless(&self) {}

    /// What it keeps in a shared store, if it has one.
    fn stored(&self) -> Option<Stored> {
        None
    }

    /// Set if it has buckets: whether those are in a store.
    fn shares_buckets(&self) -> Option<bool> {
        None
    }

    fn add_advice(&self, _advice: &mut Advice) {}

    fn restart_sample(&self) {}

    /// Adds the figures that the counters do not keep.
    fn add_gauges(&self, _stats: &mut Stats) {}

    fn read_stats(&self) -> Stats {
        let mut stats = self.options().counters.stats();
        self.add_gauges(&mut stats);
        stats
    }
}

/// Called when these limits are put around a service together.
pub(crate) fn apply<'a>(limits: impl IntoIterator<Item = &'a dyn Limit>, gives_key: bool) {
    let mut listed = Vec::new();
    for limit in limits {
        limit.options().successor.note_use();
        limit.start();
        if !gives_key {
            limit.warn_if_keyless();
        }
        if let Some(stored) = limit.stored() {
            limit.options().counters.list_in_store(stored, &mut listed);
        }
    }
}

/// The layer with the options that were set on it after a handle was taken.
pub(crate) fn latest<L: Limit>(mut layer: &L) -> &L {
    while let Some(successor) = layer.options().successor.get() {
        layer = successor;
    }
    layer
}

/// The decision of a layer that is one limit.
#[inline]
pub(crate) fn decide_alone(
    limit: &impl Limit,
    head: &RequestHead<'_>,
    admission: &mut Admission,
) -> Result<(), Refused> {
    let options = limit.options();
    let mut decision = Decision::new(admission, &options.responder);
    decision.admission.gives_slot = options.gives_slot;
    decision.admission.gives_allowance = options.gives_allowance;
    if !head.is_exempt() {
        limit.ask(head, &mut decision);
    }
    decision.finish()
}

/// A request that is not HTTP, as its limit sees it.
pub(crate) struct Call {
    pub key: OwnedKey,
    pub cost: u64,
    pub flow: Option<Flow>,
}

/// A limit that needs no more of a request than a [`Call`] has.
pub(crate) trait CallLimit: Limit {
    fn ask_call(&self, call: Call, decision: &mut Decision<'_>);

    fn decide_call(&self, call: Call, admission: &mut Admission) -> Result<(), Refused> {
        let Options {
            counters,
            responder,
            ..
        } = self.options();
        let mut decision = Decision::new(admission, responder);
        if !decision.refuse_if_blocked(counters) {
            decision.count_in(counters);
            self.ask_call(call, &mut decision);
        }
        decision.finish()
    }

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
    Caps,
    /// Before totals, so that a key's flood does not even borrow what others need.
    OwnBucket,
    TotalBucket,
    /// A user's own, which may be costly, and is not asked about a request that is refused by now.
    Check,
    /// By a digest of their settings, since they reserve in the order in which they are asked.
    Memory(u64),
    Slots,
}
