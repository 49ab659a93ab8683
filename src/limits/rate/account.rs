//! Charges a request more once it has been admitted.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use http::HeaderName;

use super::{RateLimit, TokenAsk};
use crate::algorithm::{Ask, Now};
use crate::limits::store::{BucketId, OnFailure};
use crate::middleware::options::Account;
use crate::rejection::Unit;

/// Responses in a row from the start without the header, after which none is thought to have it.
const SILENT_TO_WARN: u64 = 100;

/// Who tells a limit of a cost that is known only afterwards.
#[derive(Debug)]
pub(crate) enum LaterCost {
    Handler,
    #[cfg_attr(not(feature = "policy"), expect(dead_code))]
    Header {
        name: HeaderName,
        /// Picks the bucket, among those of one limit of a policy.
        unit: Unit,
        /// Responses without it, until one has it.
        silent: AtomicU64,
    },
}

pub(super) struct Admitted {
    limit: Arc<RateLimit>,
    ask: TokenAsk,
    later: Arc<LaterCost>,
    shared: Option<InStore>,
}

pub(super) struct InStore {
    pub id: BucketId,
    pub remaining: AtomicU64,
}

impl RateLimit {
    /// Takes tokens for work that is done, even if that leaves a debt. `id` is set with a store.
    pub(super) fn owe(&self, ask: &TokenAsk, id: Option<&BucketId>, cost: u64) {
        self.sample(&TokenAsk { cost, ..*ask });
        let charged = self
            .store
            .as_ref()
            .zip(id)
            .map(|it| it.0.charge(it.1, cost));
        if matches!(charged, None | Some(Err(OnFailure::Local))) {
            self.take(ask, Ask::owed(cost), &mut Now::default()).ok();
        }
    }
}

impl Admitted {
    pub(super) fn open(
        limit: &Arc<RateLimit>,
        ask: &TokenAsk,
        later: &Arc<LaterCost>,
        shared: Option<InStore>,
    ) -> Option<Arc<dyn Account>> {
        if matches!(**later, LaterCost::Header { unit, .. } if unit != limit.state.unit) {
            return None;
        }
        Some(Arc::new(Self {
            limit: limit.clone(),
            ask: *ask,
            later: later.clone(),
            shared,
        }))
    }
}

impl Account for Admitted {
    fn remaining(&self) -> u64 {
        if let Some(shared) = &self.shared {
            return shared.remaining.load(Relaxed);
        }
        let (state, key) = (&self.limit.state, self.ask.key);
        let holdings = state.buckets.holdings(key, state.counters.clock.now());
        holdings.level.remaining
    }

    fn charge(&self, cost: u64) {
        if let Some(shared) = &self.shared {
            let less = |remaining: u64| Some(remaining.saturating_sub(cost));
            shared.remaining.fetch_update(Relaxed, Relaxed, less).ok();
        }
        let id = self.shared.as_ref().map(|shared| &shared.id);
        self.limit.owe(&self.ask, id, cost);
    }

    fn cost_header(&self) -> Option<&HeaderName> {
        match &*self.later {
            LaterCost::Handler => None,
            LaterCost::Header { name, .. } => Some(name),
        }
    }

    fn charge_reported(&self, header: Option<&[u8]>) {
        let counters = &self.limit.state.counters;
        let LaterCost::Header { silent, .. } = &*self.later else {
            return;
        };
        let Some(header) = header else {
            let one_more = |count| (count < SILENT_TO_WARN).then_some(count + 1);
            if silent.fetch_update(Relaxed, Relaxed, one_more) == Ok(SILENT_TO_WARN - 1) {
                counters.warn_once("no response has had the `cost_header` so far, so nothing more is charged: check its name");
            }
            return;
        };
        silent.store(SILENT_TO_WARN, Relaxed);
        match reported_cost(header) {
            Some(cost) => self.charge(cost),
            None => counters.warn_once("a response's `cost_header` was ignored: it must be a number, 0 or more, with no unit"),
        }
    }
}

/// A fraction is rounded up.
fn reported_cost(header: &[u8]) -> Option<u64> {
    let text = str::from_utf8(header).ok()?.trim();
    let is_cost = |number: &f64| number.is_finite() && *number >= 0.0;
    let rounded = || Some(text.parse().ok().filter(is_cost)?.ceil() as u64);
    text.parse().ok().or_else(rounded)
}
