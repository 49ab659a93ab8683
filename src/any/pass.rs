//! Takes a call that is not an HTTP request through the decision that all limits share.

use http::{HeaderName, StatusCode};

use crate::middleware::contract::{Decision, Pass, ResponseHead, Retained};
use crate::middleware::decision::{Admission, UntilBodyEnds};
use crate::middleware::layer::{Call, CallLimit};
use crate::middleware::options::Refusal;
use crate::rejection::{HeaderSink, Rejection};

/// What a call has taken. If it is dropped before `begin`, all goes back.
#[derive(Default)]
pub(super) struct CallPass(Admission<1, UntilBodyEnds>);

pub(super) enum Entry {
    Admitted,
    /// [`CallPass::wait`] tells how it ends.
    Waiting,
}

/// How a call has ended.
pub(super) enum Ending<'a> {
    Done,
    Failed,
    /// By a limit further in, so it costs nothing here.
    Refused(&'a Rejection),
}

impl CallPass {
    pub(super) fn enter(&mut self, limit: &dyn CallLimit, call: Call) -> Result<Entry, Rejection> {
        let options = limit.options();
        entry(self.0.decide(&options.responder, |stages| {
            if options.counters.switch.is_on() {
                return stages.reject(&options.counters, Refusal::blocked());
            }
            stages.count_in(&options.counters);
            stages.ask_last();
            limit.ask_call(call, stages);
        }))
    }

    pub(super) async fn wait(mut self) -> Result<Self, Rejection> {
        entry(self.0.wait(None).await).map(|_| self)
    }

    pub(super) fn begin(&mut self) {
        self.0.begin();
    }

    pub(super) fn end(&mut self, mut ending: Ending<'_>) {
        let is_whole = matches!(ending, Ending::Done);
        self.0.end(&mut ending).end(is_whole);
    }
}

fn entry(decision: Decision) -> Result<Entry, Rejection> {
    match decision {
        Decision::Refuse(refused) => Err(refused.rejection),
        Decision::Admit | Decision::Exempt => Ok(Entry::Admitted),
        Decision::Wait | Decision::Inspect | Decision::AwaitBody => Ok(Entry::Waiting),
    }
}

impl ResponseHead for Ending<'_> {
    fn http_status(&self) -> StatusCode {
        match self {
            Self::Done => StatusCode::OK,
            Self::Failed => StatusCode::INTERNAL_SERVER_ERROR,
            Self::Refused(rejection) => rejection.status(),
        }
    }

    fn rejection(&self) -> Option<Rejection> {
        match self {
            Self::Done | Self::Failed => None,
            Self::Refused(rejection) => Some(Rejection::clone(rejection)),
        }
    }

    fn header(&self, _: &HeaderName) -> Option<&[u8]> {
        None
    }
}

/// A call has no headers.
impl HeaderSink for Ending<'_> {
    fn get(&self, _: &'static HeaderName) -> Option<&[u8]> {
        None
    }

    fn lines(&self, _: &'static HeaderName) -> Vec<&[u8]> {
        Vec::new()
    }

    fn set(&mut self, _: &'static HeaderName, _: &[u8]) {}
}
