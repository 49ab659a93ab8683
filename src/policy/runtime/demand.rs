//! Works out what a request owes to each limit.
//!
//! The work grows with the request's items and with the limits that apply, and not with their
//! product. A limit that is blind to indexes meets the items summed by action, and the finder
//! gives each item only the limits on its own index.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::mem::discriminant;
use std::net::IpAddr;

use smallvec::SmallVec;

use super::ActivePolicy;
use super::finder::Candidates;
use super::item::{Item, Items};
use super::rule::Rule;
use super::subject::Subject;
use crate::gate::decision::Stages;
use crate::gate::limit::Key;
use crate::limiter::{Criticality, Turn};
use crate::policy::spec::{Counts, KeyPart, Measure};
use crate::search::{BodyKind, Count, Route};

/// Up to this many demands, a scan finds one sooner than a map does.
const FEW: usize = 8;

/// What a request owes to one key of one limit.
pub(super) struct Demand {
    /// The limit's position among the rules.
    pub rule: usize,
    pub key: Key,
    /// Its `fair_by` key and that key's weight, if the limit has one.
    share: Option<(u64, u32)>,
    /// For the statistics of a limit that has slots and keys.
    pub address: Option<IpAddr>,
    /// Its bytes are those of counted items, so nothing more is due as the body streams.
    pub by_item: bool,
    /// For each measure of the limit; `None` where that is outranked.
    pub costs: SmallVec<[Option<u64>; 2]>,
}

impl Demand {
    /// `None` if all requests are alike in the limit's line.
    pub(super) fn turn(&self, stages: &Stages<'_, '_>) -> Option<Turn> {
        let criticality = stages.criticality();
        (self.share.is_some() || criticality.is_some()).then(|| Turn {
            key: self.share.map(|(key, _)| key),
            weight: self.share.map_or(1, |(_, weight)| weight),
            criticality: criticality.unwrap_or_default(),
        })
    }
}

/// The size of a request, or of one of its items.
#[derive(Clone, Copy, Default)]
pub(super) struct Size {
    operations: u64,
    /// Of the whole body, as sent.
    body_bytes: u64,
    /// Decoded, if the body was counted.
    bytes: u64,
}

impl Size {
    /// A limit that takes the body whole is charged its bytes as sent, whether it was read or not.
    pub(super) fn cost(self, counts: Counts, by_item: bool) -> u64 {
        match counts {
            Counts::Requests => 1,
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
    /// By rule and by key. Keys' own limits come before totals.
    pub demands: SmallVec<[Demand; 4]>,
    pub whole: Size,
    /// The lowest among its items, so that one item cannot lift a whole batch.
    pub criticality: Option<Criticality>,
    /// Where each demand is, once there are many.
    positions: Option<HashMap<(usize, Option<u64>), usize>>,
}

/// `bytes` is the body's length as sent.
pub(super) fn owed(
    active: &ActivePolicy,
    subject: &Subject<'_>,
    bytes: u64,
    contents: Contents<'_>,
) -> Owed {
    let mut all = Owed::default();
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
            reading.add_to(&mut all, route, bytes, contents);
            continue;
        }
        // The server acts on only one of the readings, so the dearest counts and not their sum.
        let mut other = Owed::default();
        reading.add_to(&mut other, route, bytes, contents);
        all.whole.operations = all.whole.operations.max(other.whole.operations);
        all.whole.bytes = all.whole.bytes.max(other.whole.bytes);
        other
            .criticality
            .into_iter()
            .for_each(|it| all.lower_to(it));
        for demand in other.demands {
            all.add(demand, |_, a, b| a.max(b));
        }
    }
    let order = |demand: &Demand| (demand.key.digest.is_none(), demand.rule, demand.key.digest);
    all.demands.sort_unstable_by_key(order);
    all
}

impl Owed {
    fn lower_to(&mut self, criticality: Criticality) {
        self.criticality = Some(
            self.criticality
                .map_or(criticality, |it| it.min(criticality)),
        );
    }

    /// Makes one of those on the same key of the same limit. `combine` gets the measure's position.
    fn add(&mut self, demand: Demand, combine: impl Fn(usize, u64, u64) -> u64) {
        let identity = |demand: &Demand| (demand.rule, demand.key.digest);
        let new = self.demands.len();
        let at = if new < FEW {
            let mut known = self.demands.iter();
            known
                .position(|it| identity(it) == identity(&demand))
                .unwrap_or(new)
        } else {
            let index = || self.demands.iter().map(identity).zip(0..).collect();
            let positions = self.positions.get_or_insert_with(index);
            *positions.entry(identity(&demand)).or_insert(new)
        };
        let Some(known) = self.demands.get_mut(at) else {
            return self.demands.push(demand);
        };
        known.by_item &= demand.by_item;
        for (position, (sum, cost)) in known.costs.iter_mut().zip(demand.costs).enumerate() {
            *sum = match (*sum, cost) {
                (Some(a), Some(b)) => Some(combine(position, a, b)),
                (a, b) => a.or(b),
            };
        }
    }
}

/// One way in which a server might read a request's path.
struct Reading<'r, 's> {
    active: &'r ActivePolicy,
    subject: &'r Subject<'s>,
    path: &'r str,
    /// The body's format, if it was counted.
    counted: Option<BodyKind>,
}

impl Reading<'_, '_> {
    fn add_to(&self, owed: &mut Owed, route: &Route<'_>, bytes: u64, contents: Contents<'_>) {
        let Self {
            active,
            subject,
            path,
            ..
        } = *self;
        owed.whole = Size {
            operations: subject.operations(),
            body_bytes: bytes,
            bytes,
        };
        let mut items = match (contents, route.body) {
            (Contents::Counted(count), Some(_)) => {
                owed.whole.operations = count.operations;
                owed.whole.bytes = count.tallies.iter().map(|tally| tally.bytes).sum();
                subject.items_of_count(count)
            }
            (Contents::Unknown, Some(kind)) if kind.names_indexes() => {
                subject.items_of_no_index(route, bytes)
            }
            _ => subject.items_of_route(route, bytes),
        };
        let mut by_head = active.finder.by_head(subject, path);
        by_head.retain(|at| subject.head_matches(&active.rules[*at].limit.matching, path));
        let outranks = |at: &usize| active.rules[*at].outranks;
        let rivals: Candidates = by_head.iter().copied().filter(outranks).collect();

        if items.len() > 1 {
            active.finder.wildcards.group(&mut items);
            let (blind, others): (Candidates, _) = by_head
                .into_iter()
                .partition(|at| is_blind(&active.rules[*at]));
            by_head = others;
            for total in &by_action(&items) {
                self.add_item(owed, total, blind.clone(), &[]);
            }
        }
        // Had any limit on an index matched, the body would have been read.
        let is_unread = matches!(contents, Contents::OfHead);
        let skips_indexes = is_unread && route.body.is_some_and(BodyKind::names_indexes);
        for item in &items {
            let mut candidates = active
                .finder
                .by_index(item.names().filter(|_| !skips_indexes));
            candidates.retain(|at| subject.head_matches(&active.rules[*at].limit.matching, path));
            candidates.extend_from_slice(&by_head);
            if active.has_criticality {
                owed.lower_to(self.criticality(item, &candidates));
            }
            self.add_item(owed, item, candidates, &rivals);
        }
    }

    /// That of the limit with the highest priority, and among those the lowest.
    fn criticality(&self, item: &Item<'_>, candidates: &[usize]) -> Criticality {
        let limits = candidates.iter().map(|at| &self.active.rules[*at].limit);
        let claims = limits.filter_map(|limit| {
            let criticality = limit
                .criticality
                .filter(|_| !limit.watch && item.matches(&limit.matching))?;
            // Or a wildcard would borrow the criticality of the best index that it reaches.
            let holds = criticality < Criticality::Normal || item.is_within(&limit.matching);
            holds.then_some((Reverse(limit.priority), criticality))
        });
        claims
            .min()
            .map_or(Criticality::Normal, |(_, criticality)| criticality)
    }

    /// All `candidates` and `more_rivals` match the head.
    fn add_item(
        &self,
        owed: &mut Owed,
        item: &Item<'_>,
        mut candidates: Candidates,
        more_rivals: &[usize],
    ) {
        let rules = &self.active.rules;
        candidates.sort_unstable();
        candidates.dedup();
        candidates.retain(|at| item.matches(&rules[*at].limit.matching));
        let mut rivals: SmallVec<[&Rule; 4]> = SmallVec::new();
        if candidates.iter().any(|at| rules[*at].outranked) {
            let covers = |rule: &&Rule| {
                let matching = &rule.limit.matching;
                rule.outranks && item.matches(matching) && item.is_within(matching)
            };
            let all = candidates.iter().chain(more_rivals);
            rivals.extend(all.map(|at| &rules[*at]).filter(covers));
        }
        let whole = owed.whole;
        let size = Size {
            operations: item.operations,
            bytes: item.bytes,
            ..whole
        };
        for at in candidates {
            let (rule, place) = (&rules[at], (self.path, item));
            let (limit, by_item) = (
                &rule.limit,
                self.counted.is_some_and(|kind| rule.splits(kind)),
            );
            let cost = |measure: &Measure| {
                let counts = measure.counts();
                let cost = size.cost(counts, by_item).min(whole.cost(counts, by_item));
                (!is_outranked(rule, measure, &rivals)).then_some(cost)
            };
            let costs: SmallVec<_> = limit.measures.iter().map(cost).collect();
            if !costs.is_empty() && costs.iter().all(Option::is_none) {
                continue;
            }
            let turn = self
                .subject
                .key(&limit.fair_by, &limit.matching, place, false)
                .digest;
            let demand = Demand {
                rule: at,
                key: self
                    .subject
                    .key(&limit.per, &limit.matching, place, rule.store.is_some()),
                share: turn.map(|key| (key, self.subject.weight(limit, place))),
                address: rule
                    .has_holders()
                    .then(|| self.subject.address_if_known())
                    .flatten(),
                by_item,
                costs,
            };
            // An item that reaches several indexes is listed for each, but a key pays for it once.
            owed.add(demand, |position, a, b| {
                let counts = limit.measures[position].counts();
                a.saturating_add(b).min(whole.cost(counts, by_item))
            });
        }
    }
}

/// Whether what the rule charges for an item is the same whatever the item's index.
fn is_blind(rule: &Rule) -> bool {
    let by_index = rule.splits_indexes() || rule.limit.fair_by.contains(&KeyPart::Index);
    !(by_index || rule.outranked || rule.limit.criticality.is_some())
}

fn by_action(items: &[Item<'_>]) -> Items<'static> {
    let mut totals = Items::new();
    for item in items {
        match totals.iter_mut().find(|total| total.action == item.action) {
            Some(total) => total.absorb(item),
            None => totals.push(item.with_index(None)),
        }
    }
    totals
}

fn is_outranked(rule: &Rule, measure: &Measure, rivals: &[&Rule]) -> bool {
    let wins = |rival: &&Rule| {
        let mut measures = rival.limit.measures.iter();
        rival.limit.priority > rule.limit.priority
            && rival.limit.per == rule.limit.per
            && measures.any(|it| discriminant(it) == discriminant(measure))
    };
    rule.outranked && rivals.iter().any(wins)
}
