//! One limit of a running policy, with its limiters.

use std::sync::Arc;
use std::time::Duration;

use crate::gate::limit::Ledger;
use crate::gate::limit::Stats;
use crate::limiter::{Adaptive, Capacity, Quota, nanos};
use crate::limits::concurrency::SlotLimit;
use crate::limits::rate::{Meter, SharedStore, Terms};
use crate::policy::Limit;
use crate::policy::spec::{Concurrency, KeyPart};
use crate::rejection::{QuotaHeaders, Unit};
use crate::search::BodyKind;

/// What a limit can measure. `priority` is settled for each one apart.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Measure {
    Rate,
    Operations,
    Throughput,
    Concurrency,
    ConcurrentOperations,
    MaxBody,
    MaxOperations,
}

impl Measure {
    pub(super) const ALL: [Self; 7] = [
        Self::Rate,
        Self::Operations,
        Self::Throughput,
        Self::Concurrency,
        Self::ConcurrentOperations,
        Self::MaxBody,
        Self::MaxOperations,
    ];
    /// In the order of [`Rule::meters`], and of [`Rule::slots`].
    pub(super) const METERED: [Self; 3] = [Self::Rate, Self::Operations, Self::Throughput];
    pub(super) const SLOTTED: [Self; 2] = [Self::Concurrency, Self::ConcurrentOperations];

    pub(super) fn counts_operations(self) -> bool {
        matches!(
            self,
            Self::Operations | Self::ConcurrentOperations | Self::MaxOperations
        )
    }
}

pub(crate) struct Rule {
    pub name: String,
    pub(super) limit: Limit,
    pub(super) ledger: Arc<Ledger>,
    pub(super) meters: [Option<Arc<Meter>>; 3],
    pub(super) slots: [Option<Arc<SlotLimit>>; 2],
    pub(super) terms: Terms,
    pub(super) measures: [bool; Measure::ALL.len()],
    /// Another limit with the same `per` has a higher priority.
    pub(super) outranked: bool,
    /// Another limit with the same `per` has a lower one.
    pub(super) outranks: bool,
}

impl Rule {
    /// Takes over the limiters of `old`, but leaves them as they are until [`tune`](Self::tune).
    pub(super) fn new(
        name: &str,
        limit: &Limit,
        old: Option<&Self>,
        policy_ledger: &Ledger,
        store: Option<&Arc<dyn SharedStore>>,
    ) -> Self {
        let fresh = || Ledger::sharing(name, policy_ledger.clock, policy_ledger.switch.clone());
        let ledger = old.map_or_else(fresh, |old| old.ledger.clone());
        let units = [Unit::Requests, Unit::Operations, Unit::Bytes];
        let meters = std::array::from_fn(|at| {
            let quota = quotas(limit)[at]?;
            let kept = old.and_then(|old| old.meters[at].clone());
            kept.or_else(|| Some(Meter::new(quota, units[at], ledger.clone())))
        });
        let capacities = capacities(limit);
        let slots = std::array::from_fn(|at| {
            let capacity = capacities[at]?;
            let kept = old.and_then(|old| old.slots[at].clone());
            kept.or_else(|| Some(SlotLimit::new(capacity, units[at], ledger.clone())))
        });
        let max_wait = limit.max_wait.filter(|_| limit.queue > 0).map_or(0, nanos);
        Self {
            name: name.to_owned(),
            limit: limit.clone(),
            terms: Terms {
                max_wait,
                queue: if max_wait == 0 { 0 } else { limit.queue },
                headers: QuotaHeaders::None,
                store: store.filter(|_| limit.shared).cloned(),
            },
            measures: Measure::ALL.map(|measure| match measure {
                Measure::Rate => limit.rate.is_some(),
                Measure::Operations => limit.operations.is_some(),
                Measure::Throughput => limit.throughput.is_some(),
                Measure::Concurrency => limit.concurrency.is_some(),
                Measure::ConcurrentOperations => limit.concurrent_operations.is_some(),
                Measure::MaxBody => limit.max_body.is_some(),
                Measure::MaxOperations => limit.max_operations.is_some(),
            }),
            ledger,
            meters,
            slots,
            outranked: false,
            outranks: false,
        }
    }

    /// Brings the limiters into line with this version of the limit.
    pub(super) fn tune(&self) {
        let limit = &self.limit;
        self.ledger.set_watch(limit.watch);
        self.ledger.relabel(|label| {
            label.status = limit.status;
            label.message.clone_from(&limit.message);
        });
        for (meter, quota) in self
            .meters
            .iter()
            .flatten()
            .zip(quotas(limit).into_iter().flatten())
        {
            meter.set_quota(quota);
            meter.buckets.set_max_keys(limit.max_keys);
        }
        let capacities = capacities(limit).into_iter().flatten();
        for (slots, capacity) in self.slots.iter().flatten().zip(capacities) {
            slots.set_capacity(capacity);
            slots.lanes.set_queue_len(self.terms.queue);
            slots.lanes.set_max_keys(limit.max_keys);
        }
    }

    pub(crate) fn stats(&self) -> Stats {
        let mut stats = self.ledger.stats();
        let keys = self
            .meters
            .iter()
            .flatten()
            .map(|meter| meter.buckets.keys());
        stats.keys = keys.max().unwrap_or(0) as u64;
        self.slots
            .iter()
            .flatten()
            .for_each(|slots| slots.add_gauges(&mut stats));
        stats
    }

    pub(super) fn max_wait(&self) -> Duration {
        Duration::from_nanos(self.terms.max_wait)
    }

    /// Whether it tells apart the items of such a body, by index or by action.
    pub(super) fn splits(&self, kind: BodyKind) -> bool {
        let matching = &self.limit.matching;
        let by_index = !matching.index.is_empty() || self.limit.per.contains(&KeyPart::Index);
        let every_action = kind.actions().iter().all(|a| matching.action.contains(a));
        (by_index && kind.names_indexes()) || !(matching.action.is_empty() || every_action)
    }

    /// Whether what such a request owes cannot be told from its head.
    pub(super) fn needs_body(&self, kind: BodyKind) -> bool {
        let has = |measure: &Measure| self.measures[*measure as usize];
        self.splits(kind)
            || Measure::ALL
                .into_iter()
                .filter(has)
                .any(Measure::counts_operations)
    }
}

fn quotas(limit: &Limit) -> [Option<Quota>; 3] {
    [limit.rate, limit.operations, limit.throughput]
}

fn capacities(limit: &Limit) -> [Option<Capacity>; 2] {
    let requests = limit.concurrency.map(|concurrency| match concurrency {
        Concurrency::Fixed(slots) => Capacity::Fixed(slots),
        Concurrency::Adaptive => Capacity::Adaptive(Adaptive::new()),
    });
    [requests, limit.concurrent_operations.map(Capacity::Fixed)]
}
