//! One limit of an active policy, with its limiters.

use std::sync::Arc;

use super::limiter::Limiter;
use crate::key::{KeyError, KeyWriter, OwnedKey, TextForm};
use crate::limits::store::SharedStore;
use crate::middleware::options::{Advice, Counters, KEYLESS_TO_WARN, KeyBucket, Stats};
use crate::policy::Limit;
use crate::policy::spec::{Counts, KeyPart, Match, Measure};
use crate::search::BodyKind;

pub(crate) struct Rule {
    pub(super) counters: Arc<Counters>,
    /// One for each of the limit's measures, with what it counts.
    pub(super) limiters: Box<[(Counts, Limiter)]>,
    /// Set if its buckets or its slots are shared.
    pub(super) store: Option<Arc<dyn SharedStore>>,
    /// It asks for an action or an index.
    pub(super) has_item_conditions: bool,
    /// It asks more of a request than its action and its index.
    pub(super) has_head_conditions: bool,
    /// It has the limiters of the version before, with other settings.
    pub(super) needs_tuning: bool,
    /// Another limit with the same `per` has a higher priority.
    pub(super) outranked: bool,
    /// Another limit with the same `per` has a lower one.
    pub(super) outranks: bool,
    pub name: String,
    pub(super) limit: Limit,
}

impl Rule {
    /// Takes over the limiters of `old`, but leaves them as they are until [`tune`](Self::tune).
    pub(super) fn new(
        name: &str,
        limit: &Limit,
        old: Option<&Self>,
        policy_counters: &Counters,
        store: Option<&Arc<dyn SharedStore>>,
    ) -> Self {
        let fresh =
            || Counters::sharing(name, policy_counters.clock, policy_counters.switch.clone());
        let counters = old.map_or_else(fresh, |old| old.counters.clone());
        let store = store.filter(|_| limit.shared || limit.shared_concurrency);
        let limiter = |measure: &Measure| {
            (
                measure.counts(),
                Limiter::new(*measure, limit, old, &counters, store),
            )
        };
        let has_store = |old: &Self| {
            old.store.as_ref().map(Arc::as_ptr).map(<*const _>::addr)
                == store.map(Arc::as_ptr).map(<*const _>::addr)
        };
        let rule = Self {
            name: name.to_owned(),
            limit: limit.clone(),
            limiters: limit.measures.iter().map(limiter).collect(),
            store: store.cloned(),
            has_item_conditions: !(limit.matching.action.is_empty()
                && limit.matching.index.is_empty()),
            counters,
            needs_tuning: old.is_some_and(|old| old.limit != *limit || !has_store(old)),
            has_head_conditions: has_head_conditions(&limit.matching),
            outranked: false,
            outranks: false,
        };
        if old.is_none() {
            rule.tune();
        }
        rule
    }

    pub(super) fn measures(&self) -> impl Iterator<Item = (Measure, &Limiter)> {
        self.limit.measures.iter().copied().zip(self.limiters())
    }

    fn limiters(&self) -> impl Iterator<Item = &Limiter> + Clone {
        self.limiters.iter().map(|(_, limiter)| limiter)
    }

    /// Brings the limiters into line with this version of the limit.
    pub(super) fn tune(&self) {
        let limit = &self.limit;
        self.counters.set_watch(limit.watch);
        self.counters.relabel(|label| {
            label.status = limit.status;
            label.message.clone_from(&limit.message);
        });
        self.limiters().for_each(|limiter| limiter.tune(self));
    }

    /// Counts a request with no key, and warns if no request has had what the key needs.
    pub(super) fn note_keyless(&self) {
        if self.counters.count_keyless() != KEYLESS_TO_WARN {
            return;
        }
        let fix = self.limit.per.iter().find_map(|part| match part {
            KeyPart::Jwt(_) => Some("check the keys of `[clients.jwt]`, and the claim's name"),
            _ if part.is_sent_by_client() => Some("check that `per` names what your clients send"),
            _ => None,
        });
        let stats = self.counters.stats();
        if let Some(fix) = fix.filter(|_| stats.admitted + stats.rejected <= KEYLESS_TO_WARN) {
            self.counters.warn(&format_args!(
                "no request has had a key so far, so clients are not told apart: {fix}"
            ));
        }
    }

    /// Those of the key that an operator has typed.
    pub(crate) fn buckets_of(
        &self,
        parts: &[&str],
        ipv6_prefix: u8,
    ) -> Result<Vec<Box<dyn KeyBucket>>, KeyError> {
        let form = |part: &KeyPart| match part {
            KeyPart::Ip => TextForm::Address(ipv6_prefix),
            KeyPart::ApiKey => TextForm::ApiKey,
            KeyPart::Header(_) | KeyPart::Query(_) => TextForm::Bytes,
            _ => TextForm::Text,
        };
        let rates = self.limiters().filter_map(Limiter::rate_limit);
        rates.clone().next().ok_or_else(KeyError::no_quota)?;
        let (per, mut writer) = (&self.limit.per, KeyWriter::new(true));
        if per.len() > 1 && parts.len() != per.len() {
            let names: Vec<_> = per.iter().map(KeyPart::to_string).collect();
            let (count, names, found) = (names.len(), names.join(", "), parts.len());
            let message = format!("expected a key of {count} parts ({names}), found {found}");
            return Err(KeyError::new(message));
        }
        TextForm::Parts(per.iter().map(form).collect()).write(parts, &mut writer)?;
        let key = if per.is_empty() {
            OwnedKey::default()
        } else {
            writer.into()
        };
        Ok(rates.map(|rate| rate.bucket_of(key.clone())).collect())
    }

    pub(super) fn catch_up(&self) {
        self.limiters().for_each(Limiter::catch_up);
    }

    pub(crate) fn advice(&self) -> Advice {
        let mut advice = Advice::default();
        self.limiters().for_each(|it| it.add_advice(&mut advice));
        advice
    }

    pub(crate) fn restart_sample(&self) {
        self.limiters().for_each(Limiter::restart_sample);
    }

    pub(crate) fn stats(&self) -> Stats {
        let mut stats = self.counters.stats();
        self.limiters().for_each(|it| it.add_gauges(&mut stats));
        stats
    }

    /// The most of what it counts that one request can have, whatever its plan.
    pub(super) fn cap(&self, counts: Counts) -> u64 {
        let (limit, most) = (&self.limit, |it: Measure| it.most().unwrap_or(u64::MAX));
        let measures = limit.measures.iter().copied();
        let counted = measures.filter(|measure| measure.counts() == counts && !limit.watch);
        let caps = counted.map(|measure| {
            let planned = limit.plans.iter().filter_map(|it| it.replacing(measure));
            planned.map(most).fold(most(measure), u64::min)
        });
        caps.min().unwrap_or(u64::MAX)
    }

    /// Whether it tells apart the items of such a body, by index, by action or by API key.
    pub(super) fn splits(&self, kind: BodyKind) -> bool {
        let actions = &self.limit.matching.action;
        let every_action = kind.actions().iter().all(|it| actions.contains(it));
        (self.splits_indexes() && kind.names_indexes())
            || (self.splits_keys() && kind.names_keys())
            || !(actions.is_empty() || every_action)
    }

    pub(super) fn splits_keys(&self) -> bool {
        self.limit.per.contains(&KeyPart::ApiKey)
    }

    pub(super) fn splits_indexes(&self) -> bool {
        !self.limit.matching.index.is_empty() || self.limit.per.contains(&KeyPart::Index)
    }

    /// Whether an item's index makes any difference to it.
    pub(super) fn minds_index(&self) -> bool {
        self.splits_indexes() || self.limit.fair_by.contains(&KeyPart::Index)
    }

    pub(super) fn has_slots(&self) -> bool {
        self.limiters().any(|it| matches!(it, Limiter::Slots(..)))
    }

    pub(super) fn matches_paths(&self) -> bool {
        !(self.limit.matching.path.is_empty() && self.limit.matching.path_regex.is_empty())
    }

    pub(super) fn counts_bytes(&self) -> bool {
        let mut measures = self.limit.measures.iter();
        measures.any(|measure| matches!(measure.counts(), Counts::Bytes | Counts::Body))
    }

    pub(super) fn counts_operations(&self) -> bool {
        let mut measures = self.limit.measures.iter();
        measures.any(|measure| measure.counts() == Counts::Operations)
    }

    /// Whether what such a request owes cannot be told from its head.
    pub(super) fn needs_body(&self, kind: BodyKind) -> bool {
        self.splits(kind) || self.counts_operations()
    }
}

fn has_head_conditions(matching: &Match) -> bool {
    let of_items = Match {
        action: matching.action.clone(),
        index: matching.index.clone(),
        ..Match::default()
    };
    *matching != of_items
}
