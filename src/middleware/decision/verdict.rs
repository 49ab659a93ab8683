//! Keeps the gravest of the limits' refusals, and makes it the request's answer.

use std::mem::take;
use std::sync::Arc;

use super::admission::Contents;
use crate::limits::Need;
use crate::limits::store::Evidence;
use crate::middleware::options::Refusal;
use crate::rejection::{Refused, Responder};

impl Contents {
    #[cold]
    pub(super) fn refuse(&mut self, refusal: Refusal, responder: &Responder) {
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

    /// The gravest so far, which is then not counted.
    #[cfg(feature = "policy")]
    pub(crate) fn withdraw_refusal(&mut self) -> Option<Refusal> {
        self.refusal.take().map(|(refusal, _)| refusal)
    }

    #[inline]
    pub(crate) fn is_refused(&self) -> bool {
        self.refusal.is_some()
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
}
