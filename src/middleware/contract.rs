//! The contract between a layer and the adapters for tower and actix-web.
//!
//! These items are `pub` only because they appear in the bounds of public impls. No path outside
//! the crate names them.

use std::sync::Arc;
use std::task::{Context, Poll};

use http::StatusCode;
use tokio::time::Instant;

use super::body::{BodyRules, Intake};
use super::options::Account;
use crate::algorithm::Pin;
use crate::rejection::{HeaderSink, Mapper, Refused, Rejection};
use crate::request::RequestHead;

/// What becomes of a request.
#[must_use]
pub enum Decision {
    Admit,
    /// Admit, and have the layers further in skip the request.
    Exempt,
    Refuse(Box<Refused>),
    /// [`Pass::wait`] gives the next decision.
    Wait,
    /// Show the whole body to [`Pass::inspect`], and then ask the gate again.
    Inspect,
    /// Let a small body arrive, and then go on as after `Wait`.
    AwaitBody,
}

/// A layer, as the adapters see it.
pub trait Gate: Clone + Send + Sync + 'static {
    type Pass: Pass;
    /// The request body that the inner service gets: `B` itself, unless the gate has body rules.
    type Body<B>: Intake<B>;

    /// Fills `pass` in place, since moving one about costs more than a limiter does. It is a
    /// default one, or the one with which the body was inspected.
    fn decide(&self, head: &RequestHead<'_>, pass: &mut Self::Pass) -> Decision;

    /// False if nothing here looks at the body's length, which takes a dynamic call to learn.
    #[inline(always)]
    fn reads_length(&self) -> bool {
        true
    }

    /// Whether it may give [`Decision::AwaitBody`].
    #[inline(always)]
    fn awaits_bodies(&self) -> bool {
        false
    }

    /// Whether the requests that pass get a [`Slot`](crate::Slot).
    #[inline(always)]
    fn gives_slot(&self) -> bool {
        false
    }

    /// Whether they get an [`Allowance`](crate::Allowance).
    #[inline(always)]
    fn gives_allowance(&self) -> bool {
        false
    }

    /// Called when the layer is applied, for work that requests should not pay for.
    fn prepare(&self) {}
}

/// What a request has been given. If it is dropped before `begin`, all goes back.
pub trait Pass: Default + Send + 'static {
    /// What lasts until the response body ends.
    type Retained: Retained;

    /// Goes on after [`Decision::Wait`]. The client waits no longer than `_deadline`.
    fn wait(&mut self, _deadline: Option<Instant>) -> impl Future<Output = Decision> + Send {
        std::future::ready(Decision::Admit)
    }

    /// The inner service is about to be called.
    #[inline]
    fn begin(&mut self) {}

    /// The head of the response is there. Afterwards the pass has nothing that others wait for.
    fn end(&mut self, response: &mut impl ResponseHead) -> Self::Retained;

    fn has_body_rules(&self) -> bool;

    /// Hands over the rules that the request body must pass as it streams.
    fn take_body_rules(&mut self) -> BodyRules;

    /// Keeps the request's slots for work that may outlast it.
    fn pin_slots(&self) -> Vec<Pin> {
        Vec::new()
    }

    /// The buckets that the handler may charge more.
    fn accounts(&self) -> Vec<Arc<dyn Account>> {
        Vec::new()
    }

    /// What gives a handler's own refusal the layer's format.
    #[inline(always)]
    fn mapper(&self) -> Option<&Mapper> {
        None
    }

    /// False if there is no need to see more.
    fn inspect(&mut self, _chunk: &[u8]) -> bool {
        false
    }
}

/// What a response body keeps of a pass, until it is dropped.
pub trait Retained: Default + Send + Sync + Unpin + 'static {
    #[inline(always)]
    fn is_nothing(&self) -> bool {
        true
    }

    /// True only once, before the first poll of a body whose reader is watched.
    #[inline(always)]
    fn take_first_poll(&mut self) -> bool {
        false
    }

    /// The client wants more. Ready once the inner body may be polled.
    #[inline(always)]
    fn poll_resume(&mut self, _cx: &mut Context<'_>) -> Poll<()> {
        Poll::Ready(())
    }

    /// The client has these bytes to read before it asks for more.
    #[inline(always)]
    fn handed_over(&mut self, _bytes: usize) {}

    /// The body has ended or failed, so all goes back.
    #[inline(always)]
    fn end(&mut self, _is_whole: bool) {}
}

impl Retained for () {}

/// The head of a response, on any framework.
pub trait ResponseHead: HeaderSink {
    fn http_status(&self) -> StatusCode;

    /// Set if a layer further in refused the request.
    fn rejection(&self) -> Option<Rejection>;

    fn header(&self, name: &http::HeaderName) -> Option<&[u8]>;

    /// The status, where a gRPC failure reads as its HTTP equivalent.
    fn status(&self) -> StatusCode {
        static GRPC_STATUS: http::HeaderName = http::HeaderName::from_static("grpc-status");
        let grpc = self.get(&GRPC_STATUS);
        grpc.map_or(self.http_status(), crate::rejection::http_status_of_grpc)
    }
}
