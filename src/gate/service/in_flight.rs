//! A request's way through one layer, the same on every framework.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::Response;
use http_body::Body;

use crate::gate::body::{BoxError, Drain, Fault, RequestBody};
use crate::gate::contract::{Decision, Gate, Pass};
use crate::rejection::Protocol;
use crate::request::{Exempt, HeadOwner, RequestHead};

#[derive(Default)]
pub(crate) struct InFlight<P> {
    pub pass: P,
    fault: Option<Arc<Fault>>,
}

pub(super) fn protocol(head: &RequestHead<'_>) -> Protocol {
    Protocol::of(head.header_bytes("content-type"))
}

impl<P: Pass> InFlight<P> {
    /// Follows a decision through its waits and through reading the body, to its end.
    pub(crate) async fn follow<B>(
        mut self,
        gate: &impl Gate<Pass = P>,
        mut decision: Decision,
        head: &mut impl HeadOwner,
        mut body: RequestBody<B>,
        mut drain: Drain<B>,
    ) -> Result<(Self, RequestBody<B>), Response<Bytes>>
    where
        B: Body<Data = Bytes>,
        B::Error: Into<BoxError>,
    {
        let refused = loop {
            decision = match decision {
                Decision::Admit if !self.pass.has_body_rules() => return Ok((self, body)),
                Decision::Admit => {
                    let body = head.with_head(|head| self.guard(body, head, drain));
                    return Ok((self, body));
                }
                Decision::Exempt => {
                    head.insert(Exempt);
                    Decision::Admit
                }
                Decision::Refuse(refused) => break *refused,
                Decision::Wait => self.pass.wait().await,
                Decision::Inspect => {
                    body = head.with_head(|head| self.guard(body, head, drain));
                    drain = drain.once_reading();
                    if let Err(refused) = body.read_ahead(|chunk| self.pass.inspect(chunk)).await {
                        break refused;
                    }
                    head.with_head(|head| gate.decide(head, &mut self.pass))
                }
            };
        };
        drop(self);
        body.discard(drain);
        Err(refused.respond(head.with_head(protocol)))
    }

    /// Puts `body` under the rules that the pass has for it.
    pub(super) fn guard<B>(
        &mut self,
        body: RequestBody<B>,
        head: &RequestHead<'_>,
        drain: Drain<B>,
    ) -> RequestBody<B>
    where
        B: Body<Data = Bytes>,
        B::Error: Into<BoxError>,
    {
        let new = || {
            Arc::new(Fault {
                refused: OnceLock::new(),
                protocol: protocol(head),
            })
        };
        let fault = self.fault.get_or_insert_with(new).clone();
        body.guarded(self.pass.take_body_rules(), fault, drain)
    }

    /// The response to send instead of the inner service's, if the body broke a rule.
    #[inline]
    pub(crate) fn refusal(&self) -> Option<Response<Bytes>> {
        let fault = self.fault.as_ref()?;
        Some(fault.refused.get()?.clone().respond(fault.protocol))
    }
}
