//! The contract between a layer and the adapters for tower and actix-web.
//!
//! These items are `pub` only because they appear in the bounds of public impls. No path outside
//! the crate names them.

use std::pin::Pin;
use std::sync::Arc;

use http::StatusCode;

use super::body::{BodyRules, Intake};
use super::limit::Ledger;
use crate::rejection::{HeaderSink, Rejection, Responder};
use crate::request::RequestHead;

pub(crate) type Waiting<T> = Pin<Box<dyn Future<Output = Result<T, Rejection>> + Send>>;

/// A decision. Only waiting allocates.
pub enum Decision<T> {
    Admit(T),
    Refuse(Rejection),
    Wait(Waiting<T>),
}

impl<T: Send + 'static> Decision<T> {
    pub(crate) fn wait(until: impl Future<Output = Result<T, Rejection>> + Send + 'static) -> Self {
        Self::Wait(Box::pin(until))
    }

    /// Refuses, unless the limit only watches and so gave no rejection.
    #[inline]
    pub(crate) fn refuse_or_default(rejection: Option<Rejection>) -> Self
    where
        T: Default,
    {
        rejection.map_or_else(|| Self::Admit(T::default()), Self::Refuse)
    }

    pub(crate) fn map<U: Send + 'static>(
        self,
        convert: impl FnOnce(T) -> U + Send + 'static,
    ) -> Decision<U> {
        match self {
            Self::Admit(value) => Decision::Admit(convert(value)),
            Self::Refuse(rejection) => Decision::Refuse(rejection),
            Self::Wait(waiting) => Decision::wait(async move { waiting.await.map(convert) }),
        }
    }

    /// As [`map`](Self::map), and counts the request as admitted once it is.
    #[inline(always)]
    pub(crate) fn counted_in<U: Send + 'static>(
        self,
        ledger: &Arc<Ledger>,
        convert: impl FnOnce(T) -> U + Send + 'static,
    ) -> Decision<U> {
        if let Self::Admit(value) = self {
            ledger.count_admitted();
            return Decision::Admit(convert(value));
        }
        let ledger = ledger.clone();
        self.map(move |value| {
            ledger.count_admitted();
            convert(value)
        })
    }

    pub(crate) async fn finish(self) -> Result<T, Rejection> {
        match self {
            Self::Admit(value) => Ok(value),
            Self::Refuse(rejection) => Err(rejection),
            Self::Wait(waiting) => waiting.await,
        }
    }
}

impl<P: Pass> Decision<P> {
    /// `None` if the decision is final and `slot` now holds its pass.
    #[inline(always)]
    pub(crate) fn admit_into(self, slot: &mut P) -> Option<Self> {
        match self {
            Self::Admit(pass) if !pass.inspects_body() => *slot = pass,
            decision => return Some(decision),
        }
        None
    }
}

/// A layer, as the adapters see it.
pub trait Gate: Clone + Send + Sync + 'static {
    type Pass: Pass;
    /// The request body that the inner service gets: `B` itself, unless the gate has body rules.
    type Body<B>: Intake<B>;

    fn decide(&self, head: &RequestHead<'_>) -> Decision<Self::Pass>;

    /// As `decide`, but the usual outcome goes straight into a default `pass` and gives `None`.
    /// Moving a pass about costs more than the limiter does.
    #[inline(always)]
    fn decide_into(
        &self,
        head: &RequestHead<'_>,
        pass: &mut Self::Pass,
    ) -> Option<Decision<Self::Pass>> {
        self.decide(head).admit_into(pass)
    }

    /// False if nothing here looks at the body's length, which takes a dynamic call to learn.
    #[inline(always)]
    fn reads_length(&self) -> bool {
        true
    }

    fn responder(&self) -> Responder;

    /// Decides again, once the body that `pass` asked to inspect has been read.
    fn resume(&self, pass: Self::Pass, _head: &RequestHead<'_>) -> Decision<Self::Pass> {
        Decision::Admit(pass)
    }

    /// Called when the layer is applied, for work that requests should not pay for.
    fn prepare(&self) {}
}

/// What an admitted request has been given. If it is dropped before `begin`, all goes back.
pub trait Pass: Default + Send + 'static {
    /// What lasts until the response body ends.
    type Retained: Default + Send + 'static;

    /// The inner service is about to be called.
    #[inline]
    fn begin(&mut self) {}

    /// The head of the response is there. Afterwards the pass holds nothing that others wait for.
    fn end(&mut self, answer: &mut impl ResponseHead) -> Self::Retained;

    /// Whether later layers should skip the request.
    #[inline]
    fn exempts(&self) -> bool {
        false
    }

    #[inline]
    fn has_body_rules(&self) -> bool {
        false
    }

    /// Hands over the rules that the request body must pass as it streams.
    #[inline]
    fn take_body_rules(&mut self) -> BodyRules {
        Vec::new()
    }

    /// Whether the decision is unfinished until the whole body has been inspected.
    #[inline]
    fn inspects_body(&self) -> bool {
        false
    }

    /// False if there is no need to see more.
    fn inspect(&mut self, _chunk: &[u8]) -> bool {
        false
    }
}

/// A pass with nothing to give back.
impl Pass for () {
    type Retained = ();

    #[inline]
    fn end(&mut self, _: &mut impl ResponseHead) {}
}

/// The head of a response, on any framework.
pub trait ResponseHead: HeaderSink {
    fn http_status(&self) -> StatusCode;

    /// Set if a layer further in refused the request.
    fn rejection(&self) -> Option<Rejection>;

    /// The status, where a gRPC failure reads as its HTTP equivalent.
    fn status(&self) -> StatusCode {
        static GRPC_STATUS: http::HeaderName = http::HeaderName::from_static("grpc-status");
        let grpc = self.get(&GRPC_STATUS);
        grpc.map_or(self.http_status(), crate::rejection::http_status_of_grpc)
    }
}
