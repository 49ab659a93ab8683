//! Each measure of a rule at work.

use std::mem::discriminant;
use std::sync::Arc;

use super::rule::Rule;
use crate::algorithm::{Adaptive, Capacity, Quota};
use crate::limits::concurrency::SlotLimit;
use crate::limits::rate::{BanTimes, LaterCost, RateLimit, RateState};
use crate::limits::store::SharedStore;
use crate::middleware::options::{Advice, Counters, Stats};
use crate::policy::Limit;
use crate::policy::spec::{Concurrency, Measure};
use crate::rejection::Unit;

pub(super) enum Limiter {
    Bucket(Arc<RateLimit>, Quota),
    Slots(Arc<SlotLimit>, Capacity),
    MaxBody(u64),
    MaxOperations(u64),
}

impl Limiter {
    /// Takes over the state that `old` has for this measure, and leaves it as it is until
    /// [`tune`](Self::tune).
    pub(super) fn new(
        measure: Measure,
        limit: &Limit,
        old: Option<&Rule>,
        counters: &Arc<Counters>,
        store: Option<&Arc<dyn SharedStore>>,
    ) -> Self {
        let mut known = old.into_iter().flat_map(|old| old.measures());
        let old = known.find(|(it, _)| discriminant(it) == discriminant(&measure));
        let bucket = |quota, unit| {
            let state = match old {
                Some((_, Self::Bucket(old, _))) => old.state.clone(),
                _ => RateState::new(quota, unit, counters.clone()),
            };
            let rate = RateLimit {
                queue: limit.waiting(),
                store: store.filter(|_| limit.shared).cloned(),
                on_failure: limit.on_failure,
                has_plans: limit.plans.iter().any(|it| it.replacing(measure).is_some()),
                bans: limit.ban_for.map(|first| BanTimes {
                    first,
                    longest: limit.ban_max,
                }),
                later_cost: later_cost(limit),
                ..RateLimit::new(state)
            };
            Self::Bucket(Arc::new(rate), quota)
        };
        let slots = |capacity, unit| {
            let mut slots = match old {
                Some((_, Self::Slots(slots, _))) => SlotLimit::clone(slots),
                _ => SlotLimit::new(capacity, unit, counters.clone()),
            };
            (slots.queue, slots.release_at_head) = (limit.waiting(), limit.release_at_head);
            slots.store = store.filter(|_| limit.shared_concurrency).cloned();
            slots.on_failure = limit.on_failure;
            slots.fix_rank(limit.matching == Default::default(), || limit.nature());
            Self::Slots(Arc::new(slots), capacity)
        };
        match measure {
            Measure::Rate(quota) => bucket(quota, Unit::Requests),
            Measure::Operations(quota) => bucket(quota, Unit::Operations),
            Measure::Throughput(quota) => bucket(quota, Unit::Bytes),
            Measure::Download(quota) => bucket(quota, Unit::Download),
            Measure::Concurrency(Concurrency::Fixed(count)) => {
                slots(Capacity::Fixed(count), Unit::Requests)
            }
            Measure::Concurrency(Concurrency::Adaptive {
                time_body,
                heed_overload,
            }) => {
                let adaptive = Adaptive::new()
                    .time_body(time_body)
                    .heed_overload(heed_overload);
                slots(Capacity::Adaptive(adaptive), Unit::Requests)
            }
            Measure::ConcurrentOperations(count) => slots(Capacity::Fixed(count), Unit::Operations),
            Measure::MaxBody(bytes) => Self::MaxBody(bytes),
            Measure::MaxOperations(count) => Self::MaxOperations(count),
        }
    }

    /// Gives the state this version's numbers. Requests wait meanwhile, so it must be quick.
    pub(super) fn tune(&self, rule: &Rule) {
        match self {
            Self::Bucket(limit, quota) => {
                limit.state.set_quota(*quota);
                limit.state.buckets.set_max_keys(rule.limit.max_keys);
            }
            Self::Slots(slots, capacity) => {
                slots.set_capacity(*capacity);
                slots.slots.set_max_keys(rule.limit.max_keys);
            }
            Self::MaxBody(_) | Self::MaxOperations(_) => {}
        }
    }

    /// The rest of [`tune`](Self::tune), for which no request has to wait.
    pub(super) fn catch_up(&self) {
        match self {
            Self::Bucket(limit, _) => limit.state.buckets.catch_up(),
            Self::Slots(..) | Self::MaxBody(_) | Self::MaxOperations(_) => {}
        }
    }

    pub(super) fn rate_limit(&self) -> Option<&Arc<RateLimit>> {
        match self {
            Self::Bucket(limit, _) => Some(limit),
            Self::Slots(..) | Self::MaxBody(_) | Self::MaxOperations(_) => None,
        }
    }

    pub(super) fn add_advice(&self, advice: &mut Advice) {
        match self {
            Self::Bucket(limit, _) => limit.state.add_advice(advice),
            Self::Slots(slots, _) => slots.add_advice(advice),
            Self::MaxBody(_) | Self::MaxOperations(_) => {}
        }
    }

    pub(super) fn restart_sample(&self) {
        match self {
            Self::Bucket(limit, _) => limit.state.restart_sample(),
            Self::Slots(slots, _) => slots.slots.forget_levels(),
            Self::MaxBody(_) | Self::MaxOperations(_) => {}
        }
    }

    pub(super) fn add_gauges(&self, stats: &mut Stats) {
        match self {
            Self::Bucket(limit, _) => {
                stats.keys = stats.keys.max(limit.state.buckets.keys() as u64)
            }
            Self::Slots(slots, _) => slots.add_gauges(stats),
            Self::MaxBody(_) | Self::MaxOperations(_) => {}
        }
    }
}

/// A reported cost goes to `operations`, or else to `rate`.
fn later_cost(limit: &Limit) -> Option<Arc<LaterCost>> {
    let has_operations = limit
        .measures
        .iter()
        .any(|it| matches!(it, Measure::Operations(_)));
    Some(Arc::new(LaterCost::Header {
        name: limit.cost_header.clone()?,
        unit: if has_operations {
            Unit::Operations
        } else {
            Unit::Requests
        },
        silent: 0.into(),
    }))
}
