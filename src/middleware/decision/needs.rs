//! Sorts the limits' answers into an admission, and keeps what is left to do.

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
use crate::limits::{Answer, Need, Stage, Wait};
use crate::middleware::body::{BodyRule, Ruled};
use crate::middleware::options::{Counters, Deadline, Report};
use crate::rejection::Responder;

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

    /// Whether a limit should only say if it would refuse, and take nothing.
    #[inline]
    pub(crate) fn only_looks(&mut self) -> bool {
        self.is_refused() || self.known_needs().is_some_and(|it| it.only_looks)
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

    /// The request has all that it needs.
    #[inline]
    pub(super) fn complete<'a>(&mut self, counted_in: impl Iterator<Item = &'a Arc<Counters>>) {
        self.watch_upload();
        self.mind_worker();
        counted_in.for_each(|counters| counters.count_admitted());
    }
}
