//! The last stage: slots.
//!
//! A request keeps the slots that it has while it waits for the next. All requests take them in
//! one order, which no change to a limit alters, so two can never wait for each other. The order
//! follows from what the limits are, and not from their names or from how they were listed.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::Stages;
use crate::algorithm::{SlotAsk, Whose};
use crate::middleware::contract::Decision;
use crate::middleware::options::Counters;
use crate::rejection::Responder;

/// A limit that has slots.
pub(crate) trait SlotSource: Send + Sync {
    fn rank(&self) -> Rank;

    fn counters(&self) -> &Arc<Counters>;

    /// Refuses, and takes nothing, if the request can never fit or, with `now`, finds no room to
    /// wait.
    fn foresee(&self, stages: &mut Stages<'_, '_>, ask: &SlotAsk, now: bool);

    /// Keeps the slots, waits for them or refuses. `waited` counts against the limit's `max_wait`.
    fn take(
        &self,
        stages: &mut Stages<'_, '_>,
        ask: &SlotAsk,
        waited: Duration,
    ) -> Result<(), NoRoomForKey>;

    fn boxed(&self) -> Box<dyn SlotSource>;
}

/// The limit tells no more keys apart.
pub(crate) struct NoRoomForKey;

pub(super) enum Source<'a> {
    Lent(&'a dyn SlotSource),
    Owned(Box<dyn SlotSource>),
}

impl Source<'_> {
    #[inline(always)]
    pub(super) fn get(&self) -> &dyn SlotSource {
        match self {
            Self::Lent(source) => *source,
            Self::Owned(source) => &**source,
        }
    }
}

/// A limit's place in the order in which slots are taken. It is fixed for the limit's life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rank {
    /// A limit on some requests goes before one on all, and a tight one before a roomy one: whoever
    /// waits for the narrow one then takes nothing of the wide one.
    scope: (bool, u64),
    /// A digest of the other settings.
    settings: u64,
    /// Orders only limits that are alike in all else.
    number: u64,
}

impl Rank {
    pub(crate) fn new(applies_to_all: bool, capacity: u64, settings: u64) -> Self {
        static RANKED: AtomicU64 = AtomicU64::new(0);
        Self {
            scope: (applies_to_all, capacity),
            settings,
            number: RANKED.fetch_add(1, Relaxed),
        }
    }
}

pub(super) struct Wanted<'a> {
    pub source: Source<'a>,
    pub responder: Responder,
    pub ask: SlotAsk,
}

impl Wanted<'_> {
    pub(super) fn detach(self) -> Wanted<'static> {
        Wanted {
            source: Source::Owned(self.source.get().boxed()),
            responder: self.responder,
            ask: self.ask,
        }
    }

    /// Equal only for the same slots of the same limit.
    fn order(&self) -> impl Ord + use<> {
        let (group, key) = match self.ask.whose {
            Whose::Key(key) => (0, key),
            Whose::FurtherKeys => (1, 0),
            Whose::All => (2, 0),
        };
        let rank = self.source.get().rank();
        (group, rank.scope, rank.settings, key, rank.number)
    }
}

impl Stages<'_, '_> {
    /// Refuses a request that can never fit or, with `now`, that would find no room to wait.
    pub(super) fn foresee_slots(&mut self, now: bool) {
        if self.agenda().slots.is_empty() {
            return;
        }
        let slots = std::mem::take(&mut self.agenda().slots);
        for wanted in &slots {
            self.agenda().responder = Some(wanted.responder.clone());
            wanted.source.get().foresee(self, &wanted.ask, now);
        }
        self.agenda().slots = slots;
    }

    /// `None` once the request has them all.
    pub(super) fn take_slots(&mut self) -> Option<Decision> {
        if self.agenda().slots.is_empty() {
            return None;
        }
        let awaits_body = std::mem::take(&mut self.client.awaits_body);
        if self.agenda().slots.len() > 1 || awaits_body {
            self.sort_slots();
            // Rather than wait for one limit or for the body, only to be refused by the next.
            self.foresee_slots(awaits_body);
            if self.is_refused() {
                return Some(self.refusal());
            }
        }
        if awaits_body && let Some(first) = self.agenda().slots.last() {
            let awaited = (
                first.source.get().counters().clone(),
                first.responder.clone(),
            );
            self.agenda().later().awaited = Some(awaited);
            return Some(Decision::AwaitBody);
        }
        let waited = self
            .agenda()
            .later
            .as_ref()
            .map_or(Duration::ZERO, |it| it.waited);
        let mut further_keys = Vec::new();
        while let Some(mut wanted) = self.agenda().slots.pop() {
            self.agenda().responder = Some(wanted.responder.clone());
            if let Err(NoRoomForKey) = wanted.source.get().take(self, &wanted.ask, waited) {
                wanted.ask.whose = Whose::FurtherKeys;
                further_keys.push(wanted);
            }
            if self.is_refused() {
                return Some(self.refusal());
            }
            let must_wait = self
                .agenda()
                .later
                .as_ref()
                .is_some_and(|it| !it.waits.is_empty());
            let next = self.agenda().slots.last().map(|next| next.ask.whose);
            if !further_keys.is_empty() && (must_wait || !matches!(next, Some(Whose::Key(_)))) {
                self.agenda().slots.extend(further_keys.drain(..));
                self.sort_slots();
            }
            if must_wait {
                return Some(Decision::Wait);
            }
        }
        None
    }

    /// Puts the first to be taken last. Asks for the same slots become one, or the request would
    /// wait for itself.
    #[inline(never)]
    fn sort_slots(&mut self) {
        let slots = &mut self.agenda().slots;
        slots.sort_unstable_by_key(|wanted| Reverse(wanted.order()));
        slots.dedup_by(|later, kept| {
            let is_same = later.order() == kept.order();
            if is_same {
                kept.ask.merge(later.ask);
            }
            is_same
        });
    }
}
