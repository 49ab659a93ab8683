//! Works out what a request owes to each limit.

use smallvec::SmallVec;

use super::ActivePolicy;
use super::rule::{Measure, Rule};
use super::subject::{Item, Subject};
use crate::limits::rate::Account;
use crate::search::{Count, Route};

/// What a request owes to one key of one limit.
pub(super) struct Demand {
    /// The limit's position among the rules.
    pub rule: usize,
    pub account: Account,
    /// Whose turn it waits on in the queue, and with what weight.
    pub turn: (u64, u32),
    /// Its bytes are those of counted items, so nothing more is due as the body streams.
    pub by_item: bool,
    /// `None` where the measure does not apply.
    costs: [Option<u64>; Measure::ALL.len()],
}

/// By rule and then by key, which is the order in which slots are taken.
pub(super) type Demands = SmallVec<[Demand; 4]>;

impl Demand {
    pub(super) fn cost(&self, measure: Measure) -> Option<u64> {
        self.costs[measure as usize]
    }
}

/// `bytes` is the body's length as sent, and `count` what it holds, if it was read.
pub(super) fn demands(
    active: &ActivePolicy,
    subject: &Subject<'_>,
    bytes: u64,
    count: Option<&Count>,
) -> Demands {
    let mut all = Demands::new();
    for (path, route) in &subject.readings {
        let count = count.filter(|_| route.body.is_some());
        let owed = of_reading(active, subject, (path, route), bytes, count);
        if subject.readings.len() == 1 {
            return owed;
        }
        all.extend(owed);
    }
    // The server acts on only one of the readings, so the dearest counts and not their sum.
    merge(&mut all, |_, _, a, b| a.max(b));
    all
}

fn of_reading(
    active: &ActivePolicy,
    subject: &Subject<'_>,
    (path, route): (&str, &Route<'_>),
    bytes: u64,
    count: Option<&Count>,
) -> Demands {
    let (items, operations, decoded_bytes) = match count {
        Some(count) => {
            let decoded = count.tallies.iter().map(|tally| tally.bytes).sum();
            (subject.items_of_count(count), count.operations, decoded)
        }
        None => (
            subject.items_of_route(route, bytes),
            subject.operations(),
            bytes,
        ),
    };
    // A limit that takes the body whole is charged its bytes as sent, whether it was read or not.
    let splits = |rule: &Rule| route.body.is_some_and(|kind| rule.splits(kind));
    let whole = |rule: &Rule, measure| match measure {
        Measure::Throughput if splits(rule) => decoded_bytes,
        Measure::Throughput | Measure::MaxBody => bytes,
        Measure::Rate | Measure::Concurrency => 1,
        _ => operations,
    };

    let mut owed = Demands::new();
    for item in &items {
        let mut matching = active.finder.candidates(subject, path, item.names());
        matching.retain(|at| subject.matches(&active.rules[*at].limit.matching, path, item));
        let rules = matching.iter().map(|at| &active.rules[*at]);
        let outranks = |rule: &&Rule| rule.outranks && item.is_within(&rule.limit.matching);
        let rivals: SmallVec<[&Rule; 4]> = rules.clone().filter(outranks).collect();
        for (&at, rule) in matching.iter().zip(rules) {
            let costs = Measure::ALL.map(|measure| {
                applies(rule, measure, &rivals).then(|| match measure {
                    Measure::Throughput if splits(rule) => item.bytes,
                    _ if measure.counts_operations() => item.operations,
                    _ => whole(rule, measure),
                })
            });
            if costs.iter().any(Option::is_some) {
                let by_item = count.is_some() && splits(rule);
                owed.push(demand(subject, (at, rule), (path, item), costs, by_item));
            }
        }
    }
    if items.len() > 1 {
        // An item that reaches several indexes is listed for each, but a key pays for it once.
        merge(&mut owed, |at, measure, a, b| {
            a.saturating_add(b).min(whole(&active.rules[at], measure))
        });
    }
    owed
}

fn applies(rule: &Rule, measure: Measure, rivals: &[&Rule]) -> bool {
    let wins = |rival: &&Rule| {
        rival.limit.priority > rule.limit.priority
            && rival.measures[measure as usize]
            && rival.limit.per == rule.limit.per
    };
    rule.measures[measure as usize] && !(rule.outranked && rivals.iter().any(wins))
}

fn demand(
    subject: &Subject<'_>,
    (position, rule): (usize, &Rule),
    at: (&str, &Item<'_>),
    costs: [Option<u64>; Measure::ALL.len()],
    by_item: bool,
) -> Demand {
    let limit = &rule.limit;
    let key = subject.key(&limit.per, limit, at, rule.terms.store.is_some());
    let turn = subject.key(&limit.fair_by, limit, at, false).digest;
    Demand {
        rule: position,
        account: Account { key, plan: None },
        turn: (turn.unwrap_or(0), subject.weight(limit, at)),
        by_item,
        costs,
    }
}

/// Sorts the demands, and makes one of those on the same key of the same limit.
fn merge(demands: &mut Demands, combine: impl Fn(usize, Measure, u64, u64) -> u64) {
    let identity = |demand: &Demand| (demand.rule, demand.account.key.digest);
    demands.sort_unstable_by_key(identity);
    demands.dedup_by(|later, kept| {
        let same = identity(later) == identity(kept);
        if same {
            kept.by_item &= later.by_item;
            kept.costs =
                Measure::ALL.map(|measure| match (kept.cost(measure), later.cost(measure)) {
                    (Some(a), Some(b)) => Some(combine(kept.rule, measure, a, b)),
                    (a, b) => a.or(b),
                });
        }
        same
    });
}
