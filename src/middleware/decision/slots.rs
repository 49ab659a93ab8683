//! Takes the slots that a request wants, in the order that all requests keep.

use std::cmp::Reverse;
use std::time::Duration;

use super::admission::{Contents, Taken};
use super::needs::Needs;
use crate::algorithm::Now;
use crate::limits::concurrency::SlotNeed;

impl Contents {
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
}
