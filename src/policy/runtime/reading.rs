//! Finds the limits that each item of a request meets, for one reading of its path.
//!
//! The work grows with the request's items and with the limits that apply, and not with their
//! product. A limit that is blind to indexes meets the items summed by action, and the finder
//! gives each item only the limits on its own index.
//!
//! To keep it so beyond 32 wildcards, text between a name's stars, as in `*2024*`, is compared only for the first
//! of them, and does not help a limit to outrank another.

use std::cmp::Reverse;
use std::mem::discriminant;
use std::rc::Rc;

use smallvec::SmallVec;

use super::ActivePolicy;
use super::demand::{Contents, Demand, FEW, Owed, Size};
use super::finder::Candidates;
use super::item::{Item, Items};
use super::rule::Rule;
use super::subject::Subject;
use crate::algorithm::Criticality;
use crate::policy::spec::{Counts, Measure};
use crate::search::{BodyKind, Route};

const LARGE_HEAD: usize = 8 << 10;
/// A store needs each key's bytes. At this price, the long ones of a request take at most 16 MiB.
const LARGE_KEY: usize = 256;
const KEPT_BYTE_EFFORT: usize = 64;

/// One way in which a server might read a request's path.
pub(super) struct Reading<'r, 's> {
    pub active: &'r ActivePolicy,
    pub subject: &'r Subject<'s>,
    pub path: &'r str,
    /// The body's format, if it was counted.
    pub counted: Option<BodyKind>,
}

impl Reading<'_, '_> {
    pub(super) fn add_to(
        &self,
        owed: &mut Owed,
        route: &Route<'_>,
        bytes: u64,
        contents: Contents<'_>,
    ) {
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
        let mut items = Items::new();
        match (contents, route.body) {
            (Contents::Counted(count), Some(_)) => {
                owed.whole.operations = count.operations;
                owed.whole.bytes = count.bytes();
                if !subject.may_try(count.tallies.len()) {
                    return;
                }
                items = subject.items_of_count(count);
            }
            (Contents::Unknown, Some(kind)) if kind.names_indexes() => {
                items = subject.items_of_no_index(route, bytes);
            }
            _ => subject.add_items_of_route(&mut items, route, bytes),
        }
        let head_matches = |at: &mut usize| subject.head_matches(&active.rules[*at], path);
        let mut by_head = Candidates::new();
        active.finder.by_head(subject, path, &mut by_head);
        // However many of these there are, any request meets them. Only a large head costs more.
        if by_head.len() > FEW
            && subject.head.size() > LARGE_HEAD
            && !subject.may_try(by_head.len())
        {
            return;
        }
        if active.has_head_conditions {
            by_head.retain(head_matches);
        }
        // The blind ones, which are about to be set apart, can be rivals too.
        let mut rivals = Candidates::new();
        if items.len() > 1 {
            rivals.extend(
                by_head
                    .iter()
                    .copied()
                    .filter(|at| active.rules[*at].outranks),
            );
            active.finder.wildcards.group(&mut items);
            let has_keys = items.iter().any(|item| item.key.is_some());
            let (blind, others): (Candidates, _) = by_head
                .into_iter()
                .partition(|at| !has_keys && is_blind(&active.rules[*at]));
            by_head = others;
            for total in &by_action(&items) {
                self.add_item(owed, total, &blind, &[]);
            }
        }
        // Had any limit on an index matched, the body would have been read.
        let is_unread = matches!(contents, Contents::OfHead);
        let skips_indexes = is_unread && route.body.is_some_and(BodyKind::names_indexes);
        for item in &items {
            let mut with_index;
            let mut candidates = &by_head[..];
            if item.index.is_some() && !skips_indexes {
                with_index = active.finder.by_index(item.names());
                let is_wildcard = item.names().any(|name| name.contains('*'));
                // Looking a wildcard up may search the names of all limits.
                if !subject.may_try(with_index.len() + FEW * usize::from(is_wildcard)) {
                    return;
                }
                if !with_index.is_empty() {
                    with_index.retain(head_matches);
                    with_index.extend_from_slice(&by_head);
                    with_index.sort_unstable();
                    with_index.dedup();
                    candidates = &with_index;
                }
            }
            if items.len() > 1 && !subject.may_try(by_head.len()) {
                return;
            }
            if active.has_criticality {
                owed.lower_to(self.criticality(item, candidates));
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

    /// All `candidates`, which are in order, and all `more_rivals` match the head.
    fn add_item(
        &self,
        owed: &mut Owed,
        item: &Item<'_>,
        candidates: &[usize],
        more_rivals: &[usize],
    ) {
        let (rules, subject, place) = (&self.active.rules, self.subject, (self.path, item));
        let mut rivals: SmallVec<[&Rule; 4]> = SmallVec::new();
        if candidates.iter().any(|at| rules[*at].outranked) {
            let covers = |rule: &&Rule| {
                let matching = &rule.limit.matching;
                rule.outranks && item.matches(matching) && item.is_within(matching)
            };
            let all = candidates.iter().chain(more_rivals);
            rivals.extend(all.map(|at| &rules[*at]).filter(covers));
        }
        let (whole, is_first) = (owed.whole, owed.demands.is_empty());
        let size = Size {
            operations: item.operations,
            bytes: item.bytes,
            ..whole
        };
        for &at in candidates {
            let (rule, limit) = (&rules[at], &rules[at].limit);
            if rule.has_item_conditions && !item.matches(&limit.matching) {
                continue;
            }
            let by_item = self.counted.is_some_and(|kind| rule.splits(kind));
            let mut key_bytes = rule.store.as_ref().map(|_| Rc::<Vec<u8>>::default());
            let bytes = key_bytes.as_mut().and_then(Rc::get_mut);
            let key = subject.key(&limit.per, &limit.matching, &place, bytes);
            let kept_bytes = key_bytes.as_ref().map_or(0, |bytes| bytes.len());
            if kept_bytes > LARGE_KEY && !subject.effort.spend(kept_bytes * KEPT_BYTE_EFFORT) {
                return;
            }
            let share = subject.share(limit, place);
            let (plan, is_told) = (
                subject.plan(limit),
                subject.hooks.thresholds.contains_key(&rule.name),
            );
            let key_texts = is_told.then(|| Rc::new(subject.key_texts(limit, place)));
            for position in 0..rule.limiters.len().max(1) {
                let is_outranked = |it| is_outranked(rule, it, &rivals);
                if rule.outranked && limit.measures.get(position).is_some_and(is_outranked) {
                    continue;
                }
                let counts = rule
                    .limiters
                    .get(position)
                    .map_or(Counts::Requests, |it| it.0);
                let most = whole.cost(counts, by_item);
                let demand = Demand {
                    rule: at,
                    measure: position,
                    key,
                    key_bytes: key_bytes.clone(),
                    key_texts: key_texts.clone(),
                    plan,
                    share,
                    by_item,
                    cost: size.cost(counts, by_item).min(most),
                };
                match is_first {
                    true => owed.demands.push(demand),
                    // An item that reaches several indexes is listed for each, but a key pays for it once.
                    false => owed.merge(demand, |a, b| a.saturating_add(b).min(most)),
                }
            }
        }
    }
}

/// Whether what the rule charges for an item is the same whatever the item's index.
fn is_blind(rule: &Rule) -> bool {
    !(rule.minds_index() || rule.outranked || rule.limit.criticality.is_some())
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
    rivals.iter().any(wins)
}
