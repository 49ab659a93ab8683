//! A policy's `[follow]`: what a request owes to the limits that the engine's state feeds.

use std::sync::Arc;

use bytesize::ByteSize;

use super::subject::Subject;
use crate::algorithm::{Flow, SlotAsk};
use crate::limits::concurrency::SlotLimit;
use crate::middleware::decision::Decision;
use crate::middleware::options::Refusal;
use crate::policy::follow::{Following, Pool};
use crate::policy::spec::{Figure, FollowSettings};
use crate::rejection::Reason;
use crate::request::BodyLength;
use crate::search::{Action, BodyKind, Count, Engine};

const QUEUE: usize = 10_000;
/// OpenSearch counts 120 bytes against its cap for each item of a bulk, in place of its action line.
const BYTES_PER_ITEM: u64 = 96;

/// Those of one version of a policy.
pub(super) struct FollowLimits {
    settings: FollowSettings,
    following: Arc<Following>,
    slots: [Arc<SlotLimit>; 3],
    /// The engine stops a search whose connection closes.
    cancels_searches: bool,
}

impl FollowLimits {
    pub(super) fn new(
        settings: &FollowSettings,
        engine: Engine,
        following: &Arc<Following>,
    ) -> Self {
        let slots = |pool, max_wait| {
            let mut limit = following.slots(pool).clone();
            limit.queue.set(QUEUE, max_wait);
            Arc::new(limit)
        };
        Self {
            slots: [
                slots(Pool::Searches, settings.max_search_wait),
                slots(Pool::LargeWrites, settings.max_wait),
                slots(Pool::Writes, settings.max_wait),
            ],
            settings: settings.clone(),
            following: following.clone(),
            cancels_searches: matches!(engine, Engine::Elasticsearch | Engine::OpenSearch),
        }
    }

    /// The engine counts a bulk as decoded, and by its items.
    pub(super) fn needs_body(&self, kind: BodyKind) -> bool {
        let FollowSettings {
            heap,
            write_bytes,
            write_threads,
            ..
        } = self.settings;
        let minds_size = heap.is_some() || [write_bytes, write_threads] != [Figure::Off; 2];
        minds_size && kind == BodyKind::ElasticBulk
    }

    pub(super) fn ask<'a>(
        &'a self,
        subject: &Subject<'_>,
        length: BodyLength,
        count: Option<&Count>,
        decision: &mut Decision<'a>,
    ) {
        let actions = || subject.readings.iter().map(|(_, route)| route.action);
        let is_write = actions().any(Action::is_write);
        if !is_write && !actions().any(|action| action == Action::Search) {
            return;
        }
        // Work that goes on without its client has to keep its slots.
        decision.admission.gives_slot |= is_write || !self.cancels_searches;

        let flow = subject.early_flow(&self.settings.fair_by, decision.criticality);
        let operations = count.map_or(subject.operations(), |it| it.operations);
        let decoded = count.map(Count::bytes);
        let bytes = decoded.or(length.bytes()).unwrap_or(0);
        if !is_write {
            return self.take_slot(
                Pool::Searches,
                flow.of_size(bytes, operations),
                subject,
                decision,
            );
        }
        let size = bytes.saturating_add(operations.saturating_mul(BYTES_PER_ITEM));
        let is_large = size > self.settings.large_request;
        if is_large {
            self.take_slot(Pool::LargeWrites, flow, subject, decision);
        }
        self.take_slot(Pool::Writes, Flow { is_large, ..flow }, subject, decision);

        let Some(room) = self.following.room.bytes() else {
            return;
        };
        let memory = &self.following.memory;
        decision.count_in(&memory.counters);
        if let Some(cap) = room
            .largest_write
            .filter(|cap| size > *cap && count.is_some())
        {
            let detail = format_args!(
                "lets no bulk pass that the engine could never take: this one counts as {size} bytes, and the engine takes {cap} ({}) at once; split it",
                ByteSize(cap).display().iec(),
            );
            return decision.refuse(Refusal::new(&memory.counters, Reason::BodyTooLarge, detail));
        }
        let length = match decoded.or(length.bytes()) {
            Some(_) => BodyLength::Exact(size.min(room.most)),
            None => length,
        };
        decision.accept(memory.ask(length, || flow));
    }

    fn take_slot<'a>(
        &'a self,
        pool: Pool,
        flow: Flow,
        subject: &Subject<'_>,
        decision: &mut Decision<'a>,
    ) {
        let limit = &self.slots[pool as usize];
        decision.count_in(&limit.counters);
        let ask = SlotAsk::new(None, 1, flow).with_address(|| subject.origin());
        decision.accept(limit.ask(ask, &[]));
    }
}

impl super::ActivePolicy {
    pub(crate) fn engine_stats(&self) -> Vec<crate::policy::EngineStats> {
        match self.policy.follow {
            Some(_) => self.following.engine_stats(self.backlog_settings.as_ref()),
            None => Vec::new(),
        }
    }
}
