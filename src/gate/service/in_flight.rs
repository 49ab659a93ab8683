//! A request's way through one layer, the same on every framework.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::Response;
use http_body::Body;

use crate::gate::body::{BoxError, Drain, Fault, RequestBody};
use crate::gate::contract::{Decision, Gate, Pass, ResponseHead};
use crate::rejection::{Protocol, Rejection};
use crate::request::{HeadOwner, RequestHead};

#[derive(Default)]
pub(crate) struct InFlight<P> {
    pub pass: P,
    fault: Option<Arc<Fault>>,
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

impl<P: Pass> InFlight<P> {
    /// Follows a decision through its waits and through reading the body, to a pass or a refusal.
    pub(crate) async fn follow<G, B>(
        gate: &G,
        mut decision: Decision<P>,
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
            let mut in_flight = match decision.finish().await {
                Ok(pass) => Self { pass, fault },
                Err(rejection) => break rejection,
            };
            let rules = in_flight.pass.take_body_rules();
            if !rules.is_empty() || in_flight.pass.inspects_body() {
                let fault = head.with_head(|head| in_flight.expect_fault(gate, head));
                body = body.guarded(rules, fault, drain);
            }
            if !in_flight.pass.inspects_body() {
                return Ok((in_flight, body));
            }
            drain = drain.once_reading();
            if let Err(rejection) = body.read_ahead(|chunk| in_flight.pass.inspect(chunk)).await {
                break rejection;
            }
            fault = in_flight.fault;
            decision = head.with_head(|head| gate.resume(in_flight.pass, head));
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
    pub(crate) fn end(&mut self, answer: &mut impl ResponseHead) -> P::Retained {
        self.pass.end(answer)
    }
}
