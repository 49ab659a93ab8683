//! A limit's objection to a request.

use std::cmp::Reverse;
use std::fmt::{Display, Write};
use std::sync::Arc;
use std::time::Duration;

use super::report::record_refusal;
use super::{Counters, Report};
use crate::algorithm::Level;
use crate::rejection::{Details, Reason, Rejection, Unit};

const STORE_RETRY: Duration = Duration::from_secs(1);
const BLOCKED_RETRY: Duration = Duration::from_secs(10);

/// A rejection that has not been counted yet, since another limit's may be the answer.
pub(crate) struct Refusal {
    pub counters: Arc<Counters>,
    pub rejection: Rejection,
    /// False if the limit only watches.
    pub is_enforced: bool,
}

impl Refusal {
    /// `detail` is what follows `limit "name" ` in the message.
    #[cold]
    pub(crate) fn new(counters: &Arc<Counters>, reason: Reason, detail: impl Display) -> Self {
        let mut message = String::with_capacity(96);
        write!(message, "limit \"{}\" {detail}", counters.label().name).unwrap_or(());
        Self::with_message(counters, reason, message)
    }

    pub(crate) fn with_message(counters: &Arc<Counters>, reason: Reason, message: String) -> Self {
        let label = counters.label();
        // The user's status and message are for "you are over the limit". These say something else.
        let own = !matches!(
            reason,
            Reason::Blocked
                | Reason::BodyTimeout
                | Reason::CheckFailed
                | Reason::CostExceedsBurst
                | Reason::MalformedBody
                | Reason::MissingKey
                | Reason::StoreUnavailable
        );
        let chosen = label.message.as_ref().filter(|_| own);
        Self {
            rejection: Rejection::from(Details {
                reason,
                status: label.status.filter(|_| own),
                limit: label.name.clone(),
                message: chosen.cloned().unwrap_or(message),
                retry_after: None,
                is_charged: false,
                level: None,
            }),
            counters: counters.clone(),
            is_enforced: !counters.watches(),
        }
    }

    /// The emergency block is no part of the limit, so it holds in watch mode too.
    pub(crate) fn blocked(counters: &Arc<Counters>) -> Self {
        let detail = "refuses all requests: the emergency block is on";
        Self {
            is_enforced: true,
            ..Self::new(counters, Reason::Blocked, detail).retry_after(BLOCKED_RETRY)
        }
    }

    pub(crate) fn store_unavailable(counters: &Arc<Counters>) -> Self {
        Self::new(counters, Reason::StoreUnavailable, "cannot reach its store")
            .retry_after(STORE_RETRY)
    }

    pub(crate) fn retry_after(mut self, wait: Duration) -> Self {
        self.rejection.details_mut().retry_after = Some(wait);
        self
    }

    /// Adds to the message, unless that is the user's own.
    #[cfg(feature = "policy")]
    pub(crate) fn with_remark(mut self, remark: &str) -> Self {
        if self.counters.label().message.as_deref() != Some(self.rejection.message()) {
            self.rejection.details_mut().message.push_str(remark);
        }
        self
    }

    pub(crate) fn level(mut self, level: Level, unit: Unit) -> Self {
        let details = self.rejection.details_mut();
        details.retry_after = Some(Duration::from_nanos(level.reset));
        details.level = Some((level, unit));
        self
    }

    /// Of several refusals, the greatest is the answer: that with the longest wait, which may be
    /// never.
    pub(crate) fn gravity(&self) -> impl Ord + use<> {
        let reason = self.rejection.reason();
        // A client that may not come in learns nothing of the other limits.
        let door = match reason {
            Reason::AddressDenied | Reason::Banned => 2,
            Reason::MissingKey => 1,
            _ => 0,
        };
        let wait = self.rejection.retry_after().unwrap_or(Duration::MAX);
        (wait, door, Reverse(reason as usize))
    }

    /// Counts it. If the limit only watches, the request goes on.
    pub(crate) fn enforce(self) -> Result<(), Rejection> {
        self.count();
        if self.is_enforced {
            return Err(self.rejection);
        }
        let mut report = Report::default();
        report.would_refuse.push(self.rejection);
        report.record_after(Report::default());
        Ok(())
    }

    pub(crate) fn count(&self) {
        self.counters
            .count_refusal(self.rejection.reason(), self.is_enforced);
        if self.is_enforced {
            record_refusal(&self.rejection);
        }
    }
}
