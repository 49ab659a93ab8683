//! What a request owes to each limit.

use std::collections::HashMap;
use std::rc::Rc;

use smallvec::SmallVec;

use super::ActivePolicy;
use super::reading::Reading;
use super::rule::Rule;
use super::subject::Subject;
use crate::algorithm::{Criticality, Flow};
use crate::key::Key;
use crate::limits::rate::TokenAsk;
use crate::middleware::decision::Decision;
use crate::policy::spec::{Counts, Measure};
use crate::search::Count;

/// Up to this many demands, a scan finds one sooner than a map does.
pub(super) const FEW: usize = 8;

/// What a request owes to one key of one measure of one limit.
pub(super) struct Demand {
    /// The limit's position among the rules.
    pub rule: usize,
    /// The measure's position in the limit. A limit with none has a demand all the same.
    pub measure: usize,
    pub key: Key,
    /// Set if the limit has a store.
    pub key_bytes: Option<Rc<Vec<u8>>>,
    /// Set if the application is to be told of the key's usage.
    pub key_texts: Option<Rc<Vec<String>>>,
    /// The position of the client's plan in the limit.
    pub plan: Option<u8>,
    /// Its `fair_by` key, that key's parent and its weight, if the limit has one.
    pub share: Option<(u64, u64, u32)>,
    /// Its bytes are those of counted items, so nothing more is due as the body streams.
    pub by_item: bool,
    pub cost: u64,
}

type Identity = (usize, usize, Option<u64>);

impl Demand {
    fn identity(&self) -> Identity {
        (self.rule, self.measure, self.key.digest)
    }

    pub(super) fn key_bytes(&self) -> &[u8] {
        self.key_bytes.as_deref().map_or(&[], Vec::as_slice)
    }

    /// What the client's plan has in place of the measure.
    #[inline]
    pub(super) fn planned(&self, rule: &Rule) -> Option<Measure> {
        rule.limit.plans[usize::from(self.plan?)].replacing(rule.limit.measures[self.measure])
    }

    #[inline(always)]
    pub(super) fn token_ask(&self, rule: &Rule) -> TokenAsk {
        TokenAsk {
            key: self.key.digest,
            plan: self.planned(rule).and_then(Measure::quota),
            cost: self.cost,
            ..TokenAsk::default()
        }
    }

    /// `None` if all requests are alike in the limit's queue.
    pub(super) fn flow(&self, decision: &Decision<'_>) -> Option<Flow> {
        let criticality = decision.criticality;
        let (key, parent, weight) = self.share.unwrap_or((0, 0, 1));
        (self.share.is_some() || criticality.is_some()).then(|| Flow {
            key: self.share.and(Some(key)),
            parent,
            weight,
            criticality: criticality.unwrap_or_default(),
            is_large: false,
        })
    }
}

/// The size of a request, or of one of its items.
#[derive(Clone, Copy, Default)]
pub(super) struct Size {
    pub operations: u64,
    /// Of the whole body, as sent.
    pub body_bytes: u64,
    /// Decoded, if the body was counted.
    pub bytes: u64,
}

impl Size {
    /// The flow in which a request of this size waits for slots.
    pub(super) fn weigh(self, flow: Flow) -> Flow {
        flow.of_size(self.body_bytes.max(self.bytes), self.operations)
    }

    /// A limit that takes the body whole is charged its bytes as sent, whether it was read or not.
    pub(super) fn cost(self, counts: Counts, by_item: bool) -> u64 {
        match counts {
            Counts::Requests => 1,
            Counts::Download => 0,
            Counts::Operations => self.operations,
            Counts::Bytes if by_item => self.bytes,
            Counts::Bytes | Counts::Body => self.body_bytes,
        }
    }
}

/// What is known of a request's body.
#[derive(Clone, Copy)]
pub(super) enum Contents<'c> {
    /// No limit needs more than the head says.
    OfHead,
    /// Its items are not known, so limits on their indexes are left out.
    Unknown,
    Counted(&'c Count),
}

#[derive(Default)]
pub(super) struct Owed {
    /// By rule, by measure and by key.
    pub demands: SmallVec<[Demand; FEW]>,
    pub whole: Size,
    /// The lowest among its items, so that one item cannot lift a whole batch.
    pub criticality: Option<Criticality>,
    /// Demands have come from more than one item, and so in no order.
    is_mixed: bool,
    /// Where each demand is, once there are many.
    positions: Option<HashMap<Identity, usize>>,
}

impl Owed {
    /// Fills one that is empty, in place since it is large. `bytes` is the body's length as sent.
    /// False if that takes more than the subject's effort.
    #[inline]
    #[must_use]
    pub(super) fn work_out(
        &mut self,
        active: &ActivePolicy,
        subject: &Subject<'_>,
        bytes: u64,
        contents: Contents<'_>,
    ) -> bool {
        for (at, (path, route)) in subject.readings.iter().enumerate() {
            let reading = Reading {
                active,
                subject,
                path,
                counted: route
                    .body
                    .filter(|_| matches!(contents, Contents::Counted(_))),
            };
            if at == 0 {
                reading.add_to(self, route, bytes, contents);
            } else {
                let mut other = Self::default();
                reading.add_to(&mut other, route, bytes, contents);
                self.keep_most_expensive(other);
            }
        }
        if self.is_mixed {
            self.demands.sort_unstable_by_key(Demand::identity);
        }
        subject.effort.spend(0)
    }

    /// The server acts on only one of the readings, so the most expensive counts and not their sum.
    fn keep_most_expensive(&mut self, other: Self) {
        self.whole.operations = self.whole.operations.max(other.whole.operations);
        self.whole.bytes = self.whole.bytes.max(other.whole.bytes);
        if let Some(criticality) = other.criticality {
            self.lower_to(criticality);
        }
        for demand in other.demands {
            self.merge(demand, u64::max);
        }
    }

    pub(super) fn lower_to(&mut self, criticality: Criticality) {
        self.criticality = Some(
            self.criticality
                .map_or(criticality, |it| it.min(criticality)),
        );
    }

    /// Makes one of those on the same key of the same measure.
    pub(super) fn merge(&mut self, demand: Demand, combine: impl Fn(u64, u64) -> u64) {
        self.is_mixed = true;
        let (new, identity) = (self.demands.len(), demand.identity());
        let at = if new < FEW {
            let mut known = self.demands.iter();
            known
                .position(|it| it.identity() == identity)
                .unwrap_or(new)
        } else {
            let index = || self.demands.iter().map(Demand::identity).zip(0..).collect();
            let positions = self.positions.get_or_insert_with(index);
            *positions.entry(identity).or_insert(new)
        };
        let Some(known) = self.demands.get_mut(at) else {
            return self.demands.push(demand);
        };
        known.by_item &= demand.by_item;
        known.cost = combine(known.cost, demand.cost);
    }
}
