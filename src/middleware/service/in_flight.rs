//! A request's way through one layer, the same on every framework.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use http::header::CONTENT_TYPE;
use http_body::Body;
use tokio::time::Instant;

use super::deadline::deadline;
use crate::middleware::body::{BoxError, Drain, Fault, RequestBody};
use crate::middleware::contract::{Decision, Gate, Pass};
use crate::middleware::options::{Allowance, Slot};
use crate::rejection::Protocol;
use crate::request::{BodyLength, Exempt, HeadOwner, RequestHead};
use crate::seldom::Seldom;

/// How long a small body is awaited. After that the request takes its slots, and loses them when
/// others need them.
const SMALL_BODY_WAIT: Duration = Duration::from_secs(10);
/// The same for a body of unknown length, whose client may be waiting for the response.
const UNKNOWN_BODY_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct InFlight<P> {
    pub pass: P,
    fault: Seldom<Option<Arc<Fault>>>,
}

pub(super) fn protocol(head: &RequestHead<'_>) -> Protocol {
    Protocol::of(head.known_header(&CONTENT_TYPE))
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
        let deadline = deadline(head);
        let refused = loop {
            decision = match decision {
                Decision::Admit | Decision::Exempt => {
                    let body = self.admit(gate, decision, head, body, drain);
                    return Ok((self, body));
                }
                Decision::Refuse(refused) => break *refused,
                Decision::Wait => self.pass.wait(deadline).await,
                Decision::AwaitBody => {
                    body = head.with_head(|head| self.guard(body, head, drain));
                    drain = drain.once_reading();
                    let patience = match head.with_head(|head| head.body_length()) {
                        BodyLength::Unknown => UNKNOWN_BODY_WAIT,
                        _ => SMALL_BODY_WAIT,
                    };
                    let left = deadline.map(|deadline| deadline.duration_since(Instant::now()));
                    let patience = left.map_or(patience, |left| left.min(patience));
                    if let Err(refused) = body.await_small(patience).await {
                        break refused;
                    }
                    self.pass.wait(deadline).await
                }
                Decision::Inspect => {
                    body = head.with_head(|head| self.guard(body, head, drain));
                    drain = drain.once_reading();
                    if let Err(refused) = body.inspect(|chunk| self.pass.inspect(chunk)).await {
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

    /// Whether an admitted request goes on with its body as it is, and nothing in its extensions.
    #[inline(always)]
    pub(crate) fn is_plain(&self, gate: &impl Gate) -> bool {
        !self.pass.has_body_rules() && !gate.gives_slot() && !gate.gives_allowance()
    }

    /// Makes the request ready for the inner service.
    pub(super) fn admit<B>(
        &mut self,
        gate: &impl Gate,
        decision: Decision,
        head: &mut impl HeadOwner,
        body: RequestBody<B>,
        drain: Drain<B>,
    ) -> RequestBody<B>
    where
        B: Body<Data = Bytes>,
        B::Error: Into<BoxError>,
    {
        if let Decision::Exempt = decision {
            head.insert(Exempt);
        }
        if gate.gives_slot() {
            let outer = head.with_head(|head| head.extension().cloned());
            head.insert(Slot::new(self.pass.pin_slots(), outer));
        }
        if gate.gives_allowance() {
            let outer = head.with_head(|head| head.extension().cloned());
            head.insert(Allowance::new(self.pass.accounts(), outer));
        }
        match self.pass.has_body_rules() {
            true => head.with_head(|head| self.guard(body, head, drain)),
            false => body,
        }
    }

    /// Puts `body` under the rules that the pass has for it.
    fn guard<B>(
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

    #[inline(always)]
    pub(super) fn has_guarded_body(&self) -> bool {
        self.fault.is_some()
    }

    /// The response to send instead of the inner service's, if the body broke a rule.
    #[inline]
    pub(crate) fn refusal(&self) -> Option<Response<Bytes>> {
        let fault = self.fault.as_ref()?;
        Some(fault.refused.get()?.clone().respond(fault.protocol.clone()))
    }
}
