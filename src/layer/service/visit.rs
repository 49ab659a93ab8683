//! A request's way through one layer, the same on every framework.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::Response;
use http_body::Body;

use super::{BoxError, Drain, RequestBody};
use crate::layer::gate::{Answer, Gate, Pass, Step};
use crate::rejection::{Protocol, Rejection, Responder};
use crate::request::{HeadOwner, RequestHead};

#[derive(Default)]
pub(crate) struct Visit<P> {
    pub pass: P,
    fault: Option<Arc<Fault>>,
}

/// Where a guarded body leaves its rejection, which then replaces whatever the handler answers.
pub(crate) struct Fault {
    pub rejection: OnceLock<Rejection>,
    responder: Responder,
    protocol: Protocol,
}

pub(crate) fn refuse<G: Gate>(
    gate: &G,
    rejection: Rejection,
    head: &RequestHead<'_>,
) -> Response<Bytes> {
    gate.responder().respond(rejection, protocol(head))
}

fn protocol(head: &RequestHead<'_>) -> Protocol {
    Protocol::of(head.header_bytes("content-type"))
}

impl<P: Pass> Visit<P> {
    /// Follows a decision through its waits and through reading the body, to a pass or a refusal.
    pub(crate) async fn settle<G, B>(
        gate: &G,
        mut step: Step<P>,
        head: &impl HeadOwner,
        mut body: RequestBody<B>,
        mut drain: Drain<B>,
    ) -> Result<(Self, RequestBody<B>), Response<Bytes>>
    where
        G: Gate<Pass = P>,
        B: Body<Data = Bytes>,
        B::Error: Into<BoxError>,
    {
        let mut fault = None;
        let rejection = loop {
            let mut visit = match step.finish().await {
                Ok(pass) => Self { pass, fault },
                Err(rejection) => break rejection,
            };
            let rules = visit.pass.take_body_rules();
            if !rules.is_empty() || visit.pass.inspects_body() {
                let fault = head.with_head(|head| visit.expect_fault(gate, head));
                body = body.guarded(rules, fault, drain);
            }
            if !visit.pass.inspects_body() {
                return Ok((visit, body));
            }
            drain = drain.once_reading();
            if let Err(rejection) = body.read_ahead(|chunk| visit.pass.inspect(chunk)).await {
                break rejection;
            }
            fault = visit.fault;
            step = head.with_head(|head| gate.resume(visit.pass, head));
        };
        body.discard(drain);
        Err(head.with_head(|head| refuse(gate, rejection, head)))
    }

    pub(crate) fn expect_fault(&mut self, gate: &impl Gate, head: &RequestHead<'_>) -> Arc<Fault> {
        let new = || {
            Arc::new(Fault {
                rejection: OnceLock::new(),
                responder: gate.responder(),
                protocol: protocol(head),
            })
        };
        self.fault.get_or_insert_with(new).clone()
    }

    #[inline]
    pub(crate) fn begin(&mut self) {
        self.pass.begin();
    }

    /// The response to send instead of the inner service's, if the body broke a rule.
    #[inline]
    pub(crate) fn refusal(&self) -> Option<Response<Bytes>> {
        let fault = self.fault.as_ref()?;
        let rejection = fault.rejection.get()?.clone();
        Some(fault.responder.respond(rejection, fault.protocol))
    }

    #[inline]
    pub(crate) fn end(&mut self, answer: &mut impl Answer) -> P::Held {
        self.pass.end(answer)
    }
}
