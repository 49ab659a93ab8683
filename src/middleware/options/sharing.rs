//! How a limit shares its queue between requests.

use super::{Callback, Counters, Per};
use crate::algorithm::{Criticality, Flow};
use crate::key::{KeyExtractor, KeyReader};
use crate::request::RequestHead;

#[derive(Clone, Debug, Default)]
pub(crate) struct Sharing {
    pub fair_by: Per,
    /// With two levels, the key that shares first.
    pub parent: Per,
    pub weights: Option<Callback<u32>>,
    pub criticality: Option<Callback<Criticality>>,
}

impl Sharing {
    pub(crate) fn set_key(&mut self, key: impl KeyExtractor) {
        self.parent = Per::default();
        let Some(two) = key.two_levels() else {
            return self.fair_by.set(key);
        };
        self.parent.set(two.levels.0.clone());
        self.fair_by
            .set_source(Box::new(two.levels.1.clone()), two.is_inner_api_key);
    }

    /// `None` if all requests are alike. `criticality` is the one to use if the limit sets none.
    #[inline(always)]
    pub(crate) fn flow(
        &self,
        head: &RequestHead<'_>,
        counters: &Counters,
        reader: &KeyReader,
        criticality: Option<Criticality>,
    ) -> Option<Flow> {
        if !self.fair_by.is_set() && self.criticality.is_none() && criticality.is_none() {
            return None;
        }
        let own = self.criticality.as_ref().map(|it| it.call(head));
        let key = self.fair_by.read(reader, head, counters, None);
        let parent = self.parent.read(reader, head, counters, None);
        Some(Flow {
            weight: self.weights.as_ref().map_or(1, |it| it.call(head)),
            criticality: own.or(criticality).unwrap_or_default(),
            ..key.flow_under(parent)
        })
    }

    pub(crate) fn warn_if_idle(&self, counters: &Counters, has_queue: bool) {
        if !has_queue && self.fair_by.is_set() {
            counters.warn_once("`fair_by` does nothing, since nothing waits: add a `queue`");
        } else if !has_queue && self.criticality.is_some() {
            counters.warn_once("`criticality` does nothing, since nothing waits: add a `queue`");
        } else if self.weights.is_some() && !self.fair_by.is_set() {
            counters.warn_once(
                "`weights` does nothing, since there are no keys to weigh: add `fair_by`",
            );
        }
    }

    pub(crate) fn is_set(&self) -> bool {
        self.fair_by.is_set() || self.weights.is_some() || self.criticality.is_some()
    }
}
