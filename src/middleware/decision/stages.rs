//! What a limit can say when it is asked about a request.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::admission::Contents;
use super::agenda::{Agenda, Answer};
use super::client::Client;
use super::slots::{Source, Wanted};
use super::{Inspector, Occupancy, Receipt, SlotSource, Stage, Step, Stub, UntilBodyEnds};
use crate::algorithm::{Criticality, Flow, Now, Reservation, SlotAsk};
use crate::key::MissingKey;
use crate::middleware::body::{BodyRule, Ruled};
use crate::middleware::options::{
    Blocked, Counters, Found, KnownApiKey, Options, Per, Refusal, Sharing,
};
use crate::rejection::{Reason, Responder};
use crate::request::RequestHead;
use crate::seldom::Seldom;

/// A decision in the making. `'a` is that of the limits, which an admitted request only borrows.
pub struct Stages<'a, 'd> {
    pub(super) pass: &'d mut Contents,
    kept: Option<&'d mut UntilBodyEnds>,
    /// That of the limit which is being asked.
    responder: &'a Responder,
    /// Forgotten at each wait.
    pub(super) now: Now,
    api_key: KnownApiKey,
    /// No other limit wants slots or is still to be asked.
    is_last: bool,
    pub(super) criticality: Option<Criticality>,
    pub(super) client: Client,
    pub(super) counted_in: Seldom<SmallVec<[&'a Arc<Counters>; 16]>>,
    /// The usual request gets all that it needs at once, and has none.
    pub(super) agenda: Seldom<Option<Agenda<'a>>>,
}

impl<'a, 'd> Stages<'a, 'd> {
    #[inline(always)]
    pub(super) fn new(
        pass: &'d mut Contents,
        kept: Option<&'d mut UntilBodyEnds>,
        responder: &'a Responder,
    ) -> Self {
        Self {
            pass,
            kept,
            responder,
            now: Now::default(),
            api_key: KnownApiKey::default(),
            is_last: false,
            criticality: None,
            client: Client::default(),
            counted_in: Seldom::default(),
            agenda: Seldom::default(),
        }
    }

    #[inline(never)]
    pub(super) fn agenda(&mut self) -> &mut Agenda<'a> {
        self.agenda.get_or_insert_default()
    }

    #[inline(always)]
    pub(super) fn kept(&mut self) -> &mut UntilBodyEnds {
        let kept = self.kept.as_deref_mut();
        kept.expect("a limit with slots or memory has a pass that keeps them")
    }

    /// Sets how the refusals of the limit that is asked next become responses.
    #[inline(always)]
    pub(crate) fn respond_by(&mut self, responder: &'a Responder) {
        self.responder = responder;
    }

    fn responder(&self) -> &Responder {
        let of_step = self.agenda.as_ref().and_then(|it| it.responder.as_ref());
        of_step.unwrap_or(self.responder)
    }

    #[inline(always)]
    pub(crate) fn now(&mut self) -> &mut Now {
        &mut self.now
    }

    /// False if the limit does not look at the request: it is exempt there, or blocked.
    #[inline(always)]
    pub(crate) fn screen(&mut self, options: &Options, head: &RequestHead<'_>) -> bool {
        if options.exempt.as_ref().is_some_and(|test| test.call(head)) {
            return false;
        }
        let is_blocked = options.counters.switch.is_on();
        if is_blocked {
            self.reject(&options.counters, Refusal::blocked());
        }
        !is_blocked
    }

    /// The request's key, unless it has none and so is skipped or refused. `portable` gets its bytes.
    #[inline(always)]
    pub(crate) fn key(
        &mut self,
        per: &Per,
        counters: &Arc<Counters>,
        head: &RequestHead<'_>,
        portable: Option<&mut Vec<u8>>,
    ) -> Option<Found> {
        let key = per.find(head, counters, &self.api_key, portable);
        if key.is_none_or(|key| key.is_missing) {
            self.note_keyless(per, counters);
        }
        key
    }

    /// The flow in which the request waits; `None` if all requests are alike.
    #[inline(always)]
    pub(crate) fn flow(
        &mut self,
        sharing: &Sharing,
        counters: &Counters,
        head: &RequestHead<'_>,
    ) -> Option<Flow> {
        sharing.flow(head, counters, &self.api_key, self.criticality)
    }

    #[cold]
    fn note_keyless(&mut self, per: &Per, counters: &Arc<Counters>) {
        counters.count_keyless();
        if per.missing == MissingKey::Refuse {
            let detail = "needs a key, and the request has none";
            self.refuse(counters, Refusal::new(Reason::MissingKey, &detail));
        }
    }

    /// Counts the request in `counters`, if all limits admit it.
    #[inline(always)]
    pub(crate) fn count_in(&mut self, counters: &'a Arc<Counters>) {
        self.counted_in.push(counters);
    }

    /// The same for a limit that has all it needs.
    #[inline(always)]
    pub(crate) fn count_granted(&mut self, counters: &'a Arc<Counters>) {
        match self.is_last {
            true => counters.count_admitted(),
            false => self.count_in(counters),
        }
    }

    /// Whether the other limits have said nothing that this one must heed.
    #[inline(always)]
    pub(crate) fn is_plain(&self) -> bool {
        self.agenda.is_none() && self.criticality.is_none()
    }

    /// Whether a limit should only say if it would refuse, and take nothing.
    #[inline(always)]
    pub(crate) fn only_looks(&self) -> bool {
        self.agenda.as_ref().is_some_and(|it| it.only_looks)
    }

    pub(crate) fn is_refused(&self) -> bool {
        self.agenda.as_ref().is_some_and(|it| it.answer.is_some())
    }

    /// Refuses, unless the limit only watches.
    #[inline(never)]
    pub(crate) fn refuse(&mut self, counters: &Arc<Counters>, refusal: Refusal<'_>) {
        match counters.watches() {
            true => counters.count_would_reject(refusal.reason()),
            false => self.reject(counters, refusal),
        }
    }

    /// Refuses even in watch mode. Only the limit that gives the answer counts a refusal.
    #[cold]
    pub(crate) fn reject(&mut self, counters: &Arc<Counters>, refusal: Refusal<'_>) {
        let gravity = refusal.gravity();
        let answer = self.agenda().answer.as_ref();
        if answer.is_none_or(|answer| gravity > answer.gravity) {
            self.agenda().answer = Some(Answer {
                gravity,
                counters: counters.clone(),
                refused: Box::new(self.responder().refuse(counters.describe(refusal))),
            });
        }
        self.only_look();
    }

    /// No limit looks at the request, here or further in, whatever others have said.
    pub(crate) fn exempt(&mut self) {
        self.agenda().is_exempt = true;
    }

    #[inline(always)]
    pub(crate) fn is_exempt(&self) -> bool {
        self.agenda.as_ref().is_some_and(|it| it.is_exempt)
    }

    #[inline(always)]
    pub(crate) fn keep_stub(&mut self, stub: Stub) {
        self.pass.tokens.add(stub);
    }

    #[inline(always)]
    pub(crate) fn keep_receipt(&mut self, receipt: Receipt) -> &mut Receipt {
        self.pass.tokens.add_receipt(receipt)
    }

    #[inline(always)]
    pub(crate) fn keep_slots(&mut self, occupancy: Occupancy) {
        self.kept().add_slots(occupancy);
    }

    pub(crate) fn keep_memory(&mut self, reservation: Arc<Reservation>) {
        self.kept().add_memory(reservation);
    }

    /// Puts the request's body under `rule` as it streams.
    pub(crate) fn watch_body(&mut self, rule: impl BodyRule + 'static) {
        let ruled = Ruled::new(rule, self.responder().clone());
        self.pass.rare().body_rules.push(ruled);
    }

    /// From here on, limits take nothing.
    pub(crate) fn only_look(&mut self) {
        self.agenda().only_looks = true;
    }

    /// Has the body read before anything is charged. The limits must only have looked.
    #[cfg_attr(not(feature = "policy"), expect(dead_code))]
    pub(crate) fn inspect_body(&mut self, inspector: Box<dyn Inspector>) {
        self.pass.rare().inspector = Some(inspector);
    }

    /// Puts through the body's rules the `bytes` that were read before there were any.
    #[cfg(feature = "policy")]
    pub(crate) fn catch_up(&mut self, bytes: u64) {
        self.agenda().later().unchecked_bytes = bytes;
    }

    /// For a refused request that has made work. Limits further out keep its tokens; those taken
    /// here go back now, so that it can be charged anew for just that work.
    #[cfg(feature = "policy")]
    pub(crate) fn refuse_at_a_cost(&mut self) {
        if let Some(answer) = &mut self.agenda().answer {
            answer.refused.rejection.set_charged();
        }
        self.pass.tokens.refund();
    }

    /// Whether nothing has been put off, so that a limit which is asked last may act at once.
    pub(crate) fn is_clear(&self) -> bool {
        self.agenda.as_ref().is_none_or(|it| it.later.is_none())
    }

    /// Runs `step` in a later stage. If the request is refused first, the step only looks.
    pub(crate) fn defer(
        &mut self,
        stage: Stage,
        step: impl FnOnce(&mut Stages<'_, '_>) + Send + 'static,
    ) {
        let responder = self.responder().clone();
        let steps = &mut self.agenda().later().steps;
        steps.push((stage, responder, Step::new(step)));
    }

    /// Awaits a store's answer, beside the others of this stage, and runs the step that it gives.
    pub(crate) fn round_trip(&mut self, answer: impl Future<Output = Step> + Send + 'static) {
        let responder = self.responder().clone();
        let trip = Box::pin(async move { (responder, answer.await) });
        self.agenda().later().round_trips.push(trip);
    }

    /// Waits in the figures of `counters`, beside the other waits of this stage, and runs the step
    /// that `end` gives. The emergency block ends the wait.
    pub(crate) fn wait(
        &mut self,
        counters: &Arc<Counters>,
        end: impl Future<Output = Step> + Send + 'static,
    ) {
        let (responder, queued) = (self.responder().clone(), counters.queue());
        let later = self.agenda().later();
        later.awaited = Some((counters.clone(), responder.clone()));
        later.waits.push(Box::pin(async move {
            let step = queued.until(end).await.unwrap_or_else(|Blocked| {
                let counters = queued.counters().clone();
                Step::new(move |stages| stages.reject(&counters, Refusal::blocked()))
            });
            (responder, step)
        }));
    }

    /// As [`wait`](Self::wait), but for memory, which has a deadline of its own.
    pub(crate) fn hold(
        &mut self,
        counters: &Arc<Counters>,
        end: impl Future<Output = Step> + Send + 'static,
    ) {
        self.wait(counters, end);
        self.agenda().later().is_held = true;
    }

    /// Sets the criticality for the limits that have none of their own.
    pub(crate) fn set_criticality(&mut self, criticality: Criticality) {
        self.criticality = Some(criticality);
    }

    #[inline(always)]
    pub(crate) fn criticality(&self) -> Option<Criticality> {
        self.criticality
    }

    /// Says that the limit which is asked next is the last, and that no other has slots.
    #[inline(always)]
    pub(crate) fn ask_last(&mut self) {
        self.is_last = true;
    }

    /// Asks for slots, which are taken last.
    #[inline(always)]
    pub(crate) fn want_slots(&mut self, source: &'a impl SlotSource, ask: &SlotAsk) {
        let is_due = self.is_last && !self.client.awaits_body && self.agenda.is_none();
        if !is_due || source.take(self, ask, Duration::ZERO).is_err() {
            self.want_slots_later(source, ask);
        }
    }

    #[inline(never)]
    fn want_slots_later(&mut self, source: &'a dyn SlotSource, ask: &SlotAsk) {
        self.list_slots(Source::Lent(source), ask);
    }

    /// As [`want_slots`](Self::want_slots), from a source that was made for this request.
    pub(crate) fn want_slots_of(&mut self, source: Box<dyn SlotSource>, ask: &SlotAsk) {
        self.list_slots(Source::Owned(source), ask);
    }

    #[inline(always)]
    fn list_slots(&mut self, source: Source<'a>, ask: &SlotAsk) {
        let (responder, ask) = (self.responder().clone(), *ask);
        self.agenda().slots.push(Wanted {
            source,
            responder,
            ask,
        });
    }
}
