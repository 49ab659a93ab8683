//! Each measure of a rule at work: its limiter, and what it asks of a request.

use std::mem::{discriminant, replace};
use std::sync::Arc;

use super::charging::Dues;
use super::rule::Rule;
use crate::algorithm::Quota;
use crate::algorithm::{Adaptive, Capacity};
use crate::limits::body::cap_body;
use crate::limits::concurrency::SlotLimit;
use crate::limits::rate::{Bill, Meter, pace_body};
use crate::limits::store::SharedStore;
use crate::middleware::decision::Stages;
use crate::middleware::options::{Counters, Refusal, Stats};
use crate::policy::Limit;
use crate::policy::spec::{Concurrency, Counts, Measure};
use crate::rejection::{QuotaHeaders, Reason, Unit};

pub(super) enum Limiter {
    Bucket(Arc<Meter>, Quota),
    Slots(SlotLimit, Capacity),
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
        let bucket = |quota, unit| match old {
            Some((_, Self::Bucket(meter, _))) => Self::Bucket(meter.clone(), quota),
            _ => Self::Bucket(Meter::new(quota, unit, counters.clone()), quota),
        };
        let slots = |capacity, unit| {
            let mut slots = match old {
                Some((_, Self::Slots(slots, _))) => slots.clone(),
                _ => SlotLimit::new(capacity, unit, counters.clone()),
            };
            (slots.queue, slots.release_at_head) = (limit.waiting(), limit.release_at_head);
            slots.store = store.filter(|_| limit.shared_concurrency).cloned();
            slots.fix_rank(limit.matching == Default::default(), || limit.nature());
            Self::Slots(slots, capacity)
        };
        match measure {
            Measure::Rate(quota) => bucket(quota, Unit::Requests),
            Measure::Operations(quota) => bucket(quota, Unit::Operations),
            Measure::Throughput(quota) => bucket(quota, Unit::Bytes),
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
            Self::Bucket(meter, quota) => {
                meter.set_quota(*quota);
                meter.buckets.set_max_keys(rule.limit.max_keys);
            }
            Self::Slots(slots, capacity) => {
                slots.set_capacity(*capacity);
                slots.keys.set_max_keys(rule.limit.max_keys);
            }
            Self::MaxBody(_) | Self::MaxOperations(_) => {}
        }
    }

    /// The rest of [`tune`](Self::tune), for which no request has to wait.
    pub(super) fn catch_up(&self) {
        match self {
            Self::Bucket(meter, _) => meter.buckets.catch_up(),
            Self::Slots(..) | Self::MaxBody(_) | Self::MaxOperations(_) => {}
        }
    }

    pub(super) fn meter(&self) -> Option<&Arc<Meter>> {
        match self {
            Self::Bucket(meter, _) => Some(meter),
            Self::Slots(..) | Self::MaxBody(_) | Self::MaxOperations(_) => None,
        }
    }

    pub(super) fn add_gauges(&self, stats: &mut Stats) {
        match self {
            Self::Bucket(meter, _) => stats.keys = stats.keys.max(meter.buckets.keys() as u64),
            Self::Slots(slots, _) => slots.add_gauges(stats),
            Self::MaxBody(_) | Self::MaxOperations(_) => {}
        }
    }

    /// `headers` are the rule's quota headers, until one of its buckets has taken them.
    #[inline(always)]
    pub(super) fn ask(
        &self,
        stages: &mut Stages<'_, '_>,
        dues: Dues<'_>,
        headers: &mut QuotaHeaders,
    ) {
        let counters = &dues.rule.counters;
        match self {
            Self::Bucket(meter, quota) => match dues.plain_demand() {
                Some(it) if *headers == QuotaHeaders::None && stages.is_plain() => {
                    meter.charge_plain(stages, (it.digest, it.cost), &dues.rule.terms);
                }
                _ => send_bills(
                    stages,
                    meter,
                    quota,
                    dues,
                    replace(headers, QuotaHeaders::None),
                ),
            },
            // They are asked for after all else.
            Self::Slots(..) => {}
            Self::MaxBody(max) => cap_body(stages, counters, *max, dues.length),
            Self::MaxOperations(max) => {
                let costs = dues.demands.iter().map(|demand| demand.cost);
                let operations = costs.fold(0, u64::saturating_add).min(dues.whole());
                if operations > *max {
                    let detail = format_args!(
                        "allows {max} operations in a request, and this has {operations}"
                    );
                    stages.refuse(counters, Refusal::new(Reason::TooManyOperations, &detail));
                }
            }
        }
    }
}

#[cold]
fn send_bills(
    stages: &mut Stages<'_, '_>,
    meter: &Arc<Meter>,
    quota: &Quota,
    dues: Dues<'_>,
    mut headers: QuotaHeaders,
) {
    let terms = &dues.rule.terms;
    let may_overflow = dues.demands.len() > 1 && terms.store.is_none();
    // What keys beyond the cap owe to the bucket that they share. One by one, they could drain it
    // against each other, and the request would never pass.
    let mut further: Option<u64> = None;
    for demand in dues.demands {
        let cost = demand.cost;
        let has_room = |key| meter.buckets.has_room_for(key, meter.counters.clock.now());
        if may_overflow && cost <= quota.max_burst() && !demand.digest.is_none_or(has_room) {
            further = Some(cost.saturating_add(further.unwrap_or(0)));
            continue;
        }
        let bill = Bill {
            key: demand.key(),
            plan: None,
            flow: demand.flow(stages),
            cost,
            // Quota headers name each limit once.
            headers: replace(&mut headers, QuotaHeaders::None),
        };
        meter.charge(stages, &bill, terms);
        if dues.counts == Counts::Bytes && !demand.by_item {
            pace_body(stages, meter, &bill, terms, dues.length);
        }
    }
    if let Some(cost) = further {
        let bill = Bill {
            cost: cost.min(dues.whole()).min(quota.max_burst()),
            headers: replace(&mut headers, QuotaHeaders::None),
            flow: dues.demands[0].flow(stages),
            ..Bill::default()
        };
        meter.charge(stages, &bill, terms);
    }
}
