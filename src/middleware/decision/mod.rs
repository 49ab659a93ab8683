//! One decision for each request, whether it meets one layer, a `Limits` or a policy.
//!
//! Each limit is asked once, and gives an [`Answer`]: it passes the request, has taken something
//! for it, refuses it, or names a need. If several refuse, the longest wait is the answer. Needs
//! are met by [`admit`], in stages that do not depend on the limits' names or order.
//!
//! All that is taken goes into the [`Admission`], and goes back when that is dropped. So a
//! refusal, a panic or a client that leaves needs no undoing.
//!
//! `inline(always)` is only on the way of a request that waits for nothing, from its key to its
//! response. Together those save 9% of the benchmark's single layer, and 4% of its `Limits`.
//!
//! An admitted request that does not wait allocates nothing, except for:
//!
//! - Quota headers, a shared store, a `Slot`, an `Allowance` or a policy's `cost_header`.
//! - A body that must be watched as it streams: one of unknown length, or a large one under `MemoryLayer`.
//! - With slots and `reclaim_stalled`, any body but a small one that has come whole with its head. On
//!   actix-web, any body.
//! - With slots in a policy, also without `reclaim_stalled`: a small body that has to be awaited, and any
//!   upload under an adaptive limit.
//! - More than 16 limits on one request, or more than 512 requests in flight for one thread.
//! - The yield on a busy worker, and a request that finds over half of the slots of a fair queue in use.
//! - The guard or the later verdict of a check, and a watching limit that would refuse.
//! - On axum, a response body that holds a slot, which is boxed.

mod admission;
mod admit;
mod busy;
mod client;
mod incoming;
mod inspect;
mod needs;
mod outflow;
mod slots;
mod turns;
mod verdict;

use std::sync::Arc;

use smallvec::SmallVec;

use super::body::Intake;
use super::options::{Caller, Counters, Options, Per, Refusal, Sharing};
use crate::algorithm::{Criticality, Flow, Now};
use crate::key::{Key, KeyReader, MissingKey};
use crate::limits::rate::{RateLimit, Receipt, TokenAsk};
use crate::limits::{Answer, Stage};
use crate::rejection::{Reason, Refused, Responder, Unit};
use crate::request::{BodyLength, RequestHead};

pub use admission::Admission;

use admission::{Contents, Taken};

#[cfg(feature = "admin")]
pub(crate) use admission::Observer;
pub(crate) use admit::admit_call;
pub(crate) use incoming::Incoming;
#[cfg(feature = "policy")]
pub(crate) use {
    inspect::{Inspection, Inspector},
    turns::{Effort, Turns},
};

/// A layer, as the adapters for tower and actix-web see it. It is `pub` only because it appears in
/// the bounds of public impls, and no path outside the crate names it.
pub trait Gate: Clone + Send + Sync + 'static {
    /// The request body that the inner service gets: `B` itself, unless the layer has body rules.
    type Body<B>: Intake<B>;

    /// Asks the limits. The admission may have needs afterwards.
    fn decide(&self, head: &RequestHead<'_>, admission: &mut Admission) -> Result<(), Refused>;

    /// Whether it may let a small body arrive before the request takes slots.
    fn awaits_bodies(&self) -> bool {
        false
    }

    /// Called when the layer is applied, for work that requests should not pay for.
    fn prepare(&self) {}
}

/// The asking of a request's limits. `'a` is theirs: a request that does not wait only borrows them.
pub struct Decision<'a> {
    pub(crate) admission: &'a mut Contents,
    /// That of the limit which is being asked.
    pub(crate) responder: &'a Responder,
    /// For the limits that have none of their own.
    pub(crate) criticality: Option<Criticality>,
    pub(crate) keys: KeyReader,
    now: Now,
    /// The limits that count the request as admitted, if all admit it.
    asked: SmallVec<[&'a Arc<Counters>; 16]>,
}

impl<'a> Decision<'a> {
    /// `responder` also gives a handler's own refusal its format.
    #[inline(always)]
    pub(crate) fn new(admission: &'a mut Contents, responder: &'a Responder) -> Self {
        admission.mapper.clone_from(&responder.mapper);
        Self {
            admission,
            responder,
            criticality: None,
            keys: KeyReader::default(),
            now: Now::default(),
            asked: SmallVec::new(),
        }
    }

    #[inline(always)]
    pub(crate) fn accept(&mut self, answer: Answer) {
        self.admission.accept(answer, self.responder);
    }

    pub(crate) fn refuse(&mut self, refusal: Refusal) {
        self.accept(Answer::Refuse(refusal));
    }

    #[inline]
    pub(crate) fn count_in(&mut self, counters: &'a Arc<Counters>) {
        self.asked.push(counters);
    }

    /// Has the request's slots show whose they are, if the admin layer has said so.
    #[inline]
    pub(crate) fn note_caller(&mut self, head: &RequestHead<'_>) {
        if let Some(caller) = Caller::of(head) {
            self.admission.caller = Some(caller.clone());
        }
    }

    /// False if the limit does not look at the request: it is exempt there, or blocked.
    #[inline(always)]
    pub(crate) fn screen(&mut self, options: &Options, head: &RequestHead<'_>) -> bool {
        let is_exempt = options.exempt.as_ref().is_some_and(|test| test.call(head));
        !is_exempt && !self.refuse_if_blocked(&options.counters)
    }

    #[inline]
    pub(crate) fn refuse_if_blocked(&mut self, counters: &Arc<Counters>) -> bool {
        let is_blocked = counters.switch.is_blocked();
        if is_blocked {
            self.refuse(Refusal::blocked(counters));
        }
        is_blocked
    }

    /// The request's key, unless it has none and so is skipped or refused.
    #[inline(always)]
    pub(crate) fn key(
        &mut self,
        per: &Per,
        counters: &Arc<Counters>,
        head: &RequestHead<'_>,
        bytes: Option<&mut Vec<u8>>,
    ) -> Option<Key> {
        let key = per.read(&self.keys, head, counters, bytes);
        if !key.is_missing {
            return Some(key);
        }
        counters.count_keyless();
        if per.missing == MissingKey::Refuse {
            let detail = "needs a key, and the request has none";
            self.refuse(Refusal::new(counters, Reason::MissingKey, detail));
        }
        (per.missing == MissingKey::Share).then_some(key)
    }

    /// The flow in which the request waits; `None` if all requests are alike.
    #[inline(always)]
    pub(crate) fn flow(
        &self,
        sharing: &Sharing,
        counters: &Counters,
        head: &RequestHead<'_>,
    ) -> Option<Flow> {
        sharing.flow(head, counters, &self.keys, self.criticality)
    }

    /// Charges a bucket of any unit. `paced` is the body's length, if the tokens are its bytes.
    #[inline(always)]
    pub(crate) fn charge(
        &mut self,
        limit: &Arc<RateLimit>,
        ask: &TokenAsk,
        key_bytes: &[u8],
        paced: Option<BodyLength>,
    ) {
        if limit.state.unit == Unit::Download {
            return self.charge_download(limit, ask, key_bytes);
        }
        self.take_tokens(limit, ask, key_bytes);
        // The bytes beyond the declared length are charged as they stream.
        if let Some(length) = paced.filter(|it| !it.is_exact() && !self.admission.only_looks()) {
            self.accept(limit.pace(ask, key_bytes, length));
        }
    }

    #[inline(always)]
    pub(crate) fn take_tokens(&mut self, limit: &Arc<RateLimit>, ask: &TokenAsk, key_bytes: &[u8]) {
        let only_looks = self.admission.only_looks();
        if !only_looks && let Some(charge) = limit.take_usual(ask, &mut self.now) {
            return self
                .admission
                .taken
                .push(Taken::Tokens(Receipt::new(limit, charge)));
        }
        if limit.later_cost.is_some() && limit.state.counters.watches() {
            let counters = limit.state.counters.clone();
            self.admission.needs().watched_allowances.push(counters);
        }
        let answer = limit.ask(ask, key_bytes, only_looks, &mut self.now);
        self.accept(answer);
    }

    /// Lets the request in unless the key's downloads are spent or piling up, and charges its response.
    fn charge_download(&mut self, limit: &Arc<RateLimit>, ask: &TokenAsk, key: &[u8]) {
        let cost = limit.cost_of_entry(ask);
        self.take_tokens(limit, &TokenAsk { cost, ..*ask }, key);
        match limit.download(ask, key) {
            Answer::Download(_) if self.admission.only_looks() => {}
            answer => self.accept(answer),
        }
    }

    /// Ends the asking. If slots are all that the request needs, it takes those that are free.
    #[inline(always)]
    pub(crate) fn finish(&mut self) -> Result<(), Refused> {
        let admission = &mut *self.admission;
        if admission.is_exempt {
            admission.exempt();
            return Ok(());
        }
        match admission.last_stage() {
            _ if admission.only_looks() => {}
            _ if admission.wanted.is_empty() => {}
            Some(stage) if stage >= Stage::Booking => {}
            // A full queue refuses before the request costs a round trip, or its body is read.
            Some(_) => admission.refuse_if_queue_is_full(),
            None if admission.awaits_body() => {}
            None => admission.take_free_slots(&mut self.now),
        }
        admission.verdict()?;
        if admission.has_needs() {
            admission.needs().counted_in = self.asked.iter().copied().cloned().collect();
        } else {
            admission.complete(self.asked.iter().copied());
        }
        Ok(())
    }
}
