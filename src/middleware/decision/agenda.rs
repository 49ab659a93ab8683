//! What is left to do for a request once every limit has been asked, and doing it in order.

use std::future::poll_fn;
use std::mem::{replace, take};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use futures_util::stream::{FuturesUnordered, StreamExt};
use smallvec::SmallVec;
use tokio::time::{Instant, timeout_at};

use super::Stages;
use super::client::Client;
use super::slots::Wanted;
use crate::algorithm::{Criticality, Now};
use crate::middleware::contract::Decision;
use crate::middleware::options::{Counters, Gravity, Refusal};
use crate::rejection::{Reason, Refused, Responder};
use crate::seldom::seldom;

const LATE_RETRY: Duration = Duration::from_secs(1);

/// The stages between the first and the slots, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    /// A key's own bucket in a store.
    OwnShare,
    /// A bucket in a store for all keys. A flood that its own bucket refuses never reaches it.
    TotalShare,
    /// Booking tokens ahead, and delays. Others queue up behind a booking, which then cannot be
    /// given back, so it is made only when no bucket is left to refuse.
    Booking,
    /// One limit at a time, after the waits above.
    Memory,
}

/// Something that a limit does for a request later on.
pub(crate) struct Step(Box<dyn FnOnce(&mut Stages<'_, '_>) + Send>);

impl Step {
    pub(crate) fn new(step: impl FnOnce(&mut Stages<'_, '_>) + Send + 'static) -> Self {
        Self(Box::new(step))
    }
}

/// Gives the step that ends a wait, with the responder of its limit.
type Pending = BoxFuture<'static, (Responder, Step)>;

/// On the stack, and borrowing from the limits, unless the request must wait.
#[derive(Default)]
pub(super) struct Agenda<'a> {
    /// That of the limit whose step is running.
    pub responder: Option<Responder>,
    pub answer: Option<Answer>,
    pub later: Option<Box<Later>>,
    pub only_looks: bool,
    pub is_exempt: bool,
    pub slots: SmallVec<[Wanted<'a>; 4]>,
    /// Those of [`Stages::count_in`], once the request has waited.
    counted_in: Vec<Arc<Counters>>,
}

/// A decision whose request waits. It has a share in each limit, so as to outlive the call and the
/// policy's version.
pub(super) struct Paused {
    later: Option<Box<Later>>,
    only_looks: bool,
    slots: Vec<Wanted<'static>>,
    counted_in: Vec<Arc<Counters>>,
    criticality: Option<Criticality>,
    client: Client,
}

/// The gravest refusal so far.
pub(super) struct Answer {
    pub gravity: Gravity,
    pub counters: Arc<Counters>,
    pub refused: Box<Refused>,
}

#[derive(Default)]
pub(super) struct Later {
    pub steps: Vec<(Stage, Responder, Step)>,
    pub round_trips: Vec<Pending>,
    pub waits: FuturesUnordered<Pending>,
    /// The limit of the latest wait.
    pub awaited: Option<(Arc<Counters>, Responder)>,
    pub unchecked_bytes: u64,
    /// Spent waiting so far, which counts against the `max_wait` for slots.
    pub waited: Duration,
    /// The wait in hand is for memory or for the body, and does not count.
    pub is_held: bool,
    has_foreseen_slots: bool,
}

impl Agenda<'_> {
    pub(super) fn later(&mut self) -> &mut Later {
        self.later.get_or_insert_default()
    }
}

impl Stages<'_, '_> {
    /// Does all that needs no waiting, and leaves the rest in the pass.
    #[inline(always)]
    pub(super) fn conclude(&mut self) -> Decision {
        match seldom(self.agenda.is_some()) {
            true => self.conclude_agenda(),
            false => self.admit(),
        }
    }

    #[inline(never)]
    fn conclude_agenda(&mut self) -> Decision {
        let decision = self.advance();
        if let Decision::Wait | Decision::AwaitBody = decision {
            self.pause();
        }
        *self.agenda = None;
        decision
    }

    fn advance(&mut self) -> Decision {
        if let Some(decision) = self.run_steps().or_else(|| self.take_slots()) {
            return decision;
        }
        let counted_in = self.agenda().counted_in.iter();
        counted_in.for_each(|counters| counters.count_admitted());
        self.admit()
    }

    #[inline(always)]
    fn admit(&mut self) -> Decision {
        if self.client.watches_upload {
            self.watch_upload();
        }
        for counters in self.counted_in.iter() {
            counters.count_admitted();
        }
        Decision::Admit
    }

    fn pause(&mut self) {
        let mut agenda = self.agenda.take().unwrap_or_default();
        agenda.counted_in.extend(self.counted_in.drain(..).cloned());
        self.pass.rare().paused = Some(Box::new(Paused {
            later: agenda.later,
            only_looks: agenda.only_looks,
            slots: agenda.slots.into_iter().map(Wanted::detach).collect(),
            counted_in: agenda.counted_in,
            criticality: self.criticality,
            client: self.client,
        }));
    }

    pub(super) fn unpause(&mut self, paused: Paused) {
        (self.criticality, self.client) = (paused.criticality, paused.client);
        let agenda = self.agenda();
        (agenda.later, agenda.only_looks) = (paused.later, paused.only_looks);
        agenda.slots.extend(paused.slots);
        agenda.counted_in = paused.counted_in;
    }

    /// Goes on from [`Decision::Wait`] to another decision.
    pub(super) async fn finish(&mut self, deadline: Option<Instant>) -> Decision {
        loop {
            if let Err(refused) = self.await_next(deadline).await {
                return Decision::Refuse(Box::new(refused));
            }
            match self.advance() {
                Decision::Wait => {}
                Decision::AwaitBody => {
                    self.pause();
                    return Decision::AwaitBody;
                }
                decision => return decision,
            }
        }
    }

    /// `None` once only slots are left.
    fn run_steps(&mut self) -> Option<Decision> {
        if self.agenda().is_exempt {
            return Some(Decision::Exempt);
        }
        if self.is_clear() && !self.only_looks() {
            return None;
        }
        let later = self.agenda().later.as_mut();
        if !later.is_some_and(|later| replace(&mut later.has_foreseen_slots, true)) {
            // A full queue refuses before the request costs a round trip, unless it waits anyway.
            let steps = self.agenda().later.iter().flat_map(|later| &later.steps);
            let last = steps.map(|(stage, ..)| *stage).max();
            let only_asks_store = last.is_some_and(|stage| stage < Stage::Booking);
            self.foresee_slots(only_asks_store && !self.is_refused());
        }
        loop {
            if self.is_refused() {
                return Some(self.refusal());
            }
            let Some(later) = &mut self.agenda().later else {
                break;
            };
            let next = later.steps.iter().map(|(stage, ..)| *stage).min();
            let must_wait = !later.waits.is_empty() || later.unchecked_bytes > 0;
            if !later.round_trips.is_empty()
                || (must_wait && next.is_none_or(|stage| stage == Stage::Memory))
            {
                return Some(Decision::Wait);
            }
            let Some(stage) = next else { break };
            let most = match stage {
                Stage::Memory => 1,
                _ => usize::MAX,
            };
            let due = later.steps.extract_if(.., |step| step.0 == stage);
            for (_, responder, step) in due.take(most).collect::<Vec<_>>() {
                self.run(responder, step);
            }
        }
        self.only_looks().then_some(Decision::Inspect)
    }

    /// Asks what was put off whether it knows of a longer wait, and gives the answer.
    pub(super) fn refusal(&mut self) -> Decision {
        let steps = self.agenda().later.take().map(|later| later.steps);
        for (_, responder, step) in steps.into_iter().flatten() {
            self.run(responder, step);
        }
        let answer = self.agenda().answer.take().expect("a limit has refused");
        let reason = answer.refused.rejection.reason();
        answer.counters.count_rejected(reason);
        Decision::Refuse(answer.refused)
    }

    fn run(&mut self, responder: Responder, step: Step) {
        self.agenda().responder = Some(responder);
        step.0(self);
    }

    async fn await_next(&mut self, deadline: Option<Instant>) -> Result<(), Refused> {
        let later = self.agenda.get_or_insert_default().later();
        let since = Instant::now();
        let mut steps = Vec::new();
        if !later.round_trips.is_empty() {
            steps = join_all(take(&mut later.round_trips)).await;
        } else if !later.waits.is_empty() {
            // Each step runs as its wait ends, since others may be waiting for it to.
            steps.extend(match deadline {
                Some(deadline) => timeout_at(deadline, later.waits.next())
                    .await
                    .ok()
                    .flatten(),
                None => later.waits.next().await,
            });
            // Of waits that fail at one instant, the gravest is the answer.
            steps.extend(std::iter::from_fn(|| later.waits.next().now_or_never()?));
        } else {
            let bytes = take(&mut later.unchecked_bytes);
            for rule in &mut self.pass.rare().body_rules {
                poll_fn(|cx| rule.poll_chunk(bytes, cx)).await?;
            }
            later.is_held = true;
        }
        if !take(&mut later.is_held) {
            later.waited += since.elapsed();
        }
        if deadline.is_some_and(|deadline| Instant::now() >= deadline)
            && let Some((counters, responder)) = later.awaited.take()
        {
            let detail = "kept the request waiting beyond its grpc-timeout";
            let refusal = Refusal::new(Reason::QueueTimeout, &detail).retry_after(LATE_RETRY);
            return Err(responder.refuse(counters.reject(refusal)));
        }
        self.now = Now::default();
        for (responder, step) in steps {
            self.run(responder, step);
        }
        Ok(())
    }
}
