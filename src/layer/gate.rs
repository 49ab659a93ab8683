//! The contract between a layer and the adapters for tower and actix-web.
//!
//! These items are `pub` only because they appear in the bounds of public impls. No path outside
//! the crate names them.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::StatusCode;

use super::limit::Ledger;
use super::service::Intake;
use crate::rejection::{HeaderSink, Rejection, Responder};
use crate::request::RequestHead;

pub(crate) type Waiting<T> = Pin<Box<dyn Future<Output = Result<T, Rejection>> + Send>>;

/// A decision. Only waiting allocates.
pub enum Step<T> {
    Go(T),
    Refuse(Rejection),
    Wait(Waiting<T>),
}

impl<T: Send + 'static> Step<T> {
    pub(crate) fn wait(until: impl Future<Output = Result<T, Rejection>> + Send + 'static) -> Self {
        Self::Wait(Box::pin(until))
    }

    /// Refuses, unless the limit only watches and so gave no rejection.
    #[inline]
    pub(crate) fn refuse_or_default(rejection: Option<Rejection>) -> Self
    where
        T: Default,
    {
        rejection.map_or_else(|| Self::Go(T::default()), Self::Refuse)
    }

    pub(crate) fn map<U: Send + 'static>(
        self,
        convert: impl FnOnce(T) -> U + Send + 'static,
    ) -> Step<U> {
        match self {
            Self::Go(value) => Step::Go(convert(value)),
            Self::Refuse(rejection) => Step::Refuse(rejection),
            Self::Wait(waiting) => Step::wait(async move { waiting.await.map(convert) }),
        }
    }

    /// As [`map`](Self::map), and counts the request as admitted once it is.
    #[inline(always)]
    pub(crate) fn counted_in<U: Send + 'static>(
        self,
        ledger: &Arc<Ledger>,
        convert: impl FnOnce(T) -> U + Send + 'static,
    ) -> Step<U> {
        if let Self::Go(value) = self {
            ledger.count_admitted();
            return Step::Go(convert(value));
        }
        let ledger = ledger.clone();
        self.map(move |value| {
            ledger.count_admitted();
            convert(value)
        })
    }

    pub(crate) async fn finish(self) -> Result<T, Rejection> {
        match self {
            Self::Go(value) => Ok(value),
            Self::Refuse(rejection) => Err(rejection),
            Self::Wait(waiting) => waiting.await,
        }
    }
}

impl<P: Pass> Step<P> {
    /// `None` if the decision is final and `slot` now holds its pass.
    #[inline(always)]
    pub(crate) fn go_into(self, slot: &mut P) -> Option<Self> {
        match self {
            Self::Go(pass) if !pass.inspects_body() => *slot = pass,
            step => return Some(step),
        }
        None
    }
}

/// A layer, as the adapters see it.
pub trait Gate: Clone + Send + Sync + 'static {
    type Pass: Pass;
    /// The request body that the inner service gets: `B` itself, unless the gate has body rules.
    type Body<B>: Intake<B>;

    fn decide(&self, head: &RequestHead<'_>) -> Step<Self::Pass>;

    /// As `decide`, but the usual outcome goes straight into a default `pass` and gives `None`.
    /// Moving a pass about costs more than the limiter does.
    #[inline(always)]
    fn decide_into(
        &self,
        head: &RequestHead<'_>,
        pass: &mut Self::Pass,
    ) -> Option<Step<Self::Pass>> {
        self.decide(head).go_into(pass)
    }

    /// False if nothing here looks at the body's length, which takes a dynamic call to learn.
    #[inline(always)]
    fn reads_length(&self) -> bool {
        true
    }

    fn responder(&self) -> Responder;

    /// Decides again, once the body that `pass` asked to inspect has been read.
    fn resume(&self, pass: Self::Pass, _head: &RequestHead<'_>) -> Step<Self::Pass> {
        Step::Go(pass)
    }

    /// Called when the layer is applied, for work that requests should not pay for.
    fn prepare(&self) {}
}

/// What an admitted request has been given. If it is dropped before `begin`, all goes back.
pub trait Pass: Default + Send + 'static {
    /// What lasts until the response body ends.
    type Held: Default + Send + 'static;

    /// The inner service is about to be called.
    #[inline]
    fn begin(&mut self) {}

    /// The head of the response is there. Afterwards the pass holds nothing that others wait for.
    fn end(&mut self, answer: &mut impl Answer) -> Self::Held;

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
    type Held = ();

    #[inline]
    fn end(&mut self, _: &mut impl Answer) {}
}

/// The head of a response, on any framework.
pub trait Answer: HeaderSink {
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

pub(crate) type BodyRules = Vec<Box<dyn BodyRule>>;

/// A check on a request body as it streams.
pub trait BodyRule: Send {
    /// Shows each chunk once, before it is checked.
    fn see(&mut self, _chunk: &[u8]) {}

    /// A chunk of `len` bytes goes on once this is ready. It is polled with the same chunk until then.
    fn poll_chunk(&mut self, len: u64, cx: &mut Context<'_>) -> Poll<Result<(), Rejection>>;

    /// An outer layer holds the next chunk back.
    fn held_back(&mut self) {}

    /// The client has sent nothing new.
    fn poll_idle(&mut self, _cx: &mut Context<'_>) -> Poll<Rejection> {
        Poll::Pending
    }
}
