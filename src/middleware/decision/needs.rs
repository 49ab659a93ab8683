//! Sorts the limits' answers into an admission, and does what needs no waiting.

use std::cmp::Reverse;
use std::future::poll_fn;
use std::mem::take;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use smallvec::SmallVec;
use tokio::time::Instant;

use super::admission::{Contents, Taken};
use super::inspect::Inspection;
use crate::algorithm::Now;
use crate::limits::concurrency::SlotNeed;
use crate::limits::store::Evidence;
use crate::limits::{Answer, Need, Stage, Wait};
use crate::middleware::body::{BodyRule, Ruled};
use crate::middleware::options::{Counters, Deadline, Refusal, Report};
use crate::rejection::{Refused, Responder};

/// What is left to do before the inner service is called, other than taking slots.
#[derive(Default)]
pub(crate) struct Needs {
    pub(super) list: SmallVec<[(Need, Responder); 1]>,
    /// For the body, as it streams.
    pub(super) rules: SmallVec<[Ruled; 2]>,
    /// The limits take nothing, and are asked again by the inspection.
    pub only_looks: bool,
    pub inspection: Option<Box<Inspection>>,
    /// Bytes that the inspector read before there were any rules.
    pub unchecked_bytes: u64,
    /// The request has made work, so limits further out keep its tokens if it is refused.
    pub is_charged: bool,
    /// What a refusal costs it once its tokens have gone back, unless it [is charged](Self::is_charged).
    pub fines: Vec<Box<dyn FnOnce() + Send>>,
    pub(super) report: Report,
    /// The limits that watch and tell the handler what is left, and whether one would refuse.
    pub(super) watched_allowances: Vec<Arc<Counters>>,
    pub(super) is_allowance_spent: bool,
    /// The part of the report's wait that does not count against the `max_wait` for slots.
    pub(super) held_for_memory: Duration,
    pub(super) counted_in: SmallVec<[Arc<Counters>; 4]>,
}

impl Contents {
    #[inline(always)]
    pub(super) fn accept(&mut self, answer: Answer, responder: &Responder) {
        match answer {
            Answer::Pass => {}
            Answer::Tokens(receipt) => self.taken.push(Taken::Tokens(receipt)),
            Answer::Slots(slots) => self.taken.push(Taken::Slots(slots)),
            Answer::Guard(guard) => self.taken.push(Taken::Guard(guard)),
            Answer::Need(Need::Slots(need)) => self.wanted.push((need, responder.clone())),
            Answer::Need(need) => self.add_need(need, responder),
            Answer::Memory(rule) => {
                self.taken.push(Taken::Memory(rule.reservation.clone()));
                self.add_rule(rule, responder);
            }
            Answer::Rule(rule) => self.add_rule(rule, responder),
            Answer::Download(download) => self.add_download(*download),
            Answer::Refuse(refusal) => self.refuse(refusal, responder),
        }
    }

    #[cold]
    fn add_need(&mut self, need: Need, responder: &Responder) {
        self.needs().list.push((need, responder.clone()));
    }

    #[cold]
    pub(super) fn add_rule(&mut self, rule: Box<dyn BodyRule>, responder: &Responder) {
        self.needs().rules.push(Ruled::new(rule, responder.clone()));
    }

    #[cold]
    fn refuse(&mut self, refusal: Refusal, responder: &Responder) {
        if !refusal.is_enforced {
            refusal.count();
            let needs = self.needs();
            let mut watched = needs.watched_allowances.iter();
            needs.is_allowance_spent |= watched.any(|it| Arc::ptr_eq(it, &refusal.counters));
            needs.report.would_refuse.push(refusal.rejection);
        } else if self
            .refusal
            .as_ref()
            .is_none_or(|(known, _)| refusal.gravity() > known.gravity())
        {
            self.refusal = Some((refusal, responder.clone()));
        }
    }

    /// Adds the time from the first poll that finds `future` pending to the request's wait.
    pub(super) fn timed<F: Future + Unpin>(
        &mut self,
        mut future: F,
    ) -> impl Future<Output = F::Output> {
        let mut since = None;
        poll_fn(move |cx| {
            let polled = future.poll_unpin(cx);
            match (&polled, since) {
                (Poll::Pending, None) => since = Some(Instant::now()),
                (Poll::Ready(_), Some(since)) => self.needs().report.waited += since.elapsed(),
                _ => {}
            }
            polled
        })
    }

    /// About the memory that it takes once it waits for all that it needs.
    #[cfg(feature = "policy")]
    #[inline]
    pub(crate) fn held_bytes(&mut self) -> u64 {
        let waits = self.known_needs().map_or(0, |needs| needs.list.len());
        (self.taken.len() * 128 + self.wanted.len() * 512 + waits * 1_536) as u64
    }

    /// The gravest so far, which is then not counted.
    #[cfg(feature = "policy")]
    pub(crate) fn withdraw_refusal(&mut self) -> Option<Refusal> {
        self.refusal.take().map(|(refusal, _)| refusal)
    }

    /// Adds what has happened here to `outer`, the report so far. `None` if nothing has.
    pub(crate) fn report(&mut self, outer: impl FnOnce() -> Option<Report>) -> Option<Report> {
        let report = take(&mut self.known_needs()?.report);
        (!report.is_empty()).then(|| report.record_after(outer().unwrap_or_default()))
    }

    pub(crate) fn needs(&mut self) -> &mut Needs {
        self.needs.get_mut().get_or_insert_default()
    }

    #[inline]
    pub(super) fn known_needs(&mut self) -> Option<&mut Needs> {
        self.needs.get_mut().as_deref_mut()
    }

    #[inline]
    pub(crate) fn has_needs(&mut self) -> bool {
        self.must_yield
            || !self.wanted.is_empty()
            || self.only_looks()
            || self.last_stage().is_some()
    }

    /// The last stage before the slots that has anything to do.
    #[inline]
    pub(super) fn last_stage(&mut self) -> Option<Stage> {
        let needs = self.known_needs()?;
        let stages = needs.list.iter().map(|(need, _)| need.stage());
        stages
            .chain((needs.unchecked_bytes > 0).then_some(Stage::Booking))
            .max()
    }

    #[inline]
    pub(crate) fn is_refused(&self) -> bool {
        self.refusal.is_some()
    }

    /// Whether a limit should only say if it would refuse, and take nothing.
    #[inline]
    pub(crate) fn only_looks(&mut self) -> bool {
        self.is_refused() || self.known_needs().is_some_and(|it| it.only_looks)
    }

    /// Gives the gravest refusal, if there is one. Only its limit counts it.
    #[inline]
    pub(super) fn verdict(&mut self) -> Result<(), Refused> {
        match self.is_refused() {
            true => Err(self.take_refusal()),
            false => Ok(()),
        }
    }

    #[cold]
    fn take_refusal(&mut self) -> Refused {
        let is_charged = self.known_needs().is_some_and(|it| it.is_charged);
        let list = self.known_needs().map(|it| take(&mut it.list));
        // Even an old reading of a store makes `Retry-After` truer.
        for (need, responder) in list.into_iter().flatten() {
            if let Need::SharedTokens(tokens) = need {
                self.accept(tokens.look(Evidence::Any), &responder);
            }
        }
        let (mut refusal, responder) = self.refusal.take().expect("a limit has refused");
        if is_charged {
            refusal.rejection.details_mut().is_charged = true;
        } else if let Some(fines) = self.known_needs().map(|it| take(&mut it.fines))
            && !fines.is_empty()
        {
            self.refund();
            fines.into_iter().for_each(|fine| fine());
        }
        refusal.count();
        responder.refuse(refusal.rejection)
    }

    /// Takes memory, limit by limit, until one refuses the request or holds it.
    pub(super) fn hold_for_memory(&mut self, deadline: Deadline) -> Option<(Wait, Responder)> {
        while !self.is_refused() && !self.needs().list.is_empty() {
            let (Need::Memory(need), responder) = self.needs().list.remove(0) else {
                unreachable!("the needs of earlier stages have been met");
            };
            match need.enter() {
                Answer::Need(held) => return Some((held.meet(deadline), responder)),
                answer => self.accept(answer, &responder),
            }
        }
        None
    }

    pub(super) fn refuse_if_queue_is_full(&mut self) {
        for at in 0..self.wanted.len() {
            let (need, responder) = &self.wanted[at];
            if let Some(refusal) = need.refusal_if_full() {
                self.refuse(refusal, &responder.clone());
            }
        }
    }

    /// Takes slots, limit by limit, until one refuses the request or puts it in its queue. It
    /// keeps those that it has meanwhile, which is why all requests take them in one order.
    #[inline]
    pub(super) fn take_free_slots(&mut self, now: &mut Now) {
        if self.wanted.len() > 1 {
            self.sort_wanted();
        }
        let waited = |it: &mut Needs| it.report.waited - it.held_for_memory;
        let waited = self.known_needs().map_or(Duration::ZERO, waited);
        while !self.is_refused()
            && let Some((need, _)) = self.wanted.last_mut().filter(|(need, _)| !need.is_queued())
        {
            match need.enter(waited, now) {
                Ok(Some(slots)) => {
                    self.taken.push(Taken::Slots(slots));
                    self.wanted.truncate(self.wanted.len() - 1);
                }
                Ok(None) => self.sort_last_wanted(),
                Err(refusal) => {
                    let (_, responder) = self.wanted.pop().expect("it has refused");
                    self.refuse(refusal, &responder);
                }
            }
        }
    }

    /// Puts the first to be taken last.
    fn sort_wanted(&mut self) {
        self.wanted
            .sort_unstable_by_key(|(need, _)| Reverse(need.order()));
        self.wanted.dedup_by(|(later, _), (kept, _)| {
            let is_same = later.order() == kept.order();
            if is_same {
                kept.merge(later);
            }
            is_same
        });
    }

    fn sort_last_wanted(&mut self) {
        let (need, responder) = self.wanted.pop().expect("it has been entered");
        let order = |(need, _): &(SlotNeed, _)| Reverse(need.order());
        match self
            .wanted
            .binary_search_by_key(&Reverse(need.order()), order)
        {
            Ok(at) => self.wanted[at].0.merge(&need),
            Err(at) => self.wanted.insert(at, (need, responder)),
        }
    }

    /// The request has all that it needs.
    #[inline]
    pub(super) fn complete<'a>(&mut self, counted_in: impl Iterator<Item = &'a Arc<Counters>>) {
        self.watch_upload();
        self.mind_worker();
        counted_in.for_each(|counters| counters.count_admitted());
    }
}
