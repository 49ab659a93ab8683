//! An HTTP request on its way to the inner service, the same on every framework.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use http::header::CONTENT_TYPE;
use http_body::Body;
use tokio::time::Instant;

use super::Admission;
use super::admit::admit;
use crate::limits::Answer;
use crate::middleware::body::{BoxError, Drain, Fault, Guard, RequestBody};
use crate::middleware::options::Deadline;
use crate::rejection::{Protocol, Refused};
use crate::request::{BodyLength, Exempt, HeadOwner};

/// How long a small body is awaited. After that the request takes its slots, and loses them when
/// others need them.
const SMALL_BODY_WAIT: Duration = Duration::from_secs(10);
/// The same for a body of unknown length, whose client may be waiting for the response.
const UNKNOWN_BODY_WAIT: Duration = Duration::from_secs(1);

pub(crate) struct Incoming<H, B> {
    pub head: H,
    pub body: RequestBody<B>,
    pub drain: Drain<B>,
}

impl<H: HeadOwner, B: Body<Data = Bytes, Error: Into<BoxError>>> Incoming<H, B> {
    /// Meets the admission's needs, and then makes the request ready or refuses it.
    pub(crate) async fn admit(&mut self, admission: &mut Admission) -> Result<(), Response<Bytes>> {
        let admitted = admit(admission, Some(self)).await;
        admitted.map_err(|refused| self.refuse(refused, admission))?;
        self.hand_over(admission);
        Ok(())
    }

    /// Makes the request ready for the inner service.
    pub(crate) fn hand_over(&mut self, admission: &mut Admission) {
        self.report(admission);
        let head = &mut self.head;
        if admission.is_exempt {
            head.insert(Exempt);
        }
        if let Some(caller) = admission.caller.clone().filter(|_| admission.gives_caller) {
            head.insert(caller);
        }
        if admission.gives_slot {
            head.insert(admission.slot(head.with_head(|head| head.extension().cloned())));
        }
        if admission.gives_allowance {
            head.insert(admission.allowance(head.with_head(|head| head.extension().cloned())));
        }
        if admission
            .known_needs()
            .is_some_and(|it| !it.rules.is_empty())
        {
            self.guard(admission);
        }
        *admission.needs.get_mut() = None;
    }

    fn report(&mut self, admission: &mut Admission) {
        let outer = || self.head.with_head(|head| head.extension().cloned());
        if let Some(report) = admission.report(outer) {
            self.head.insert(report);
        }
    }

    pub(crate) fn refuse(
        &mut self,
        refused: Refused,
        admission: &mut Admission,
    ) -> Response<Bytes> {
        self.report(admission);
        self.body.discard(self.drain);
        refused.respond(self.protocol())
    }

    pub(super) async fn await_small_body(
        &mut self,
        admission: &mut Admission,
        deadline: Deadline,
    ) -> Result<(), Refused> {
        let patience = match self.head.with_head(|head| head.body_length()) {
            BodyLength::Unknown => UNKNOWN_BODY_WAIT,
            _ => SMALL_BODY_WAIT,
        };
        let until = deadline.cut(Instant::now() + patience);
        self.guard(admission).await_small(until).await?;
        // The body was awaited for the limits that enforce, so one of those refuses.
        let enforcing = admission
            .wanted
            .iter()
            .find(|(need, _)| !need.counters().watches());
        if let Some((need, responder)) = enforcing
            && let Err(late) = deadline.check(need.counters())
        {
            let responder = responder.clone();
            admission.accept(Answer::Refuse(late), &responder);
        }
        Ok(())
    }

    /// Puts the body under the rules that the limits have set so far. It is read from here on.
    pub(super) fn guard(&mut self, admission: &mut Admission) -> &mut Guard<B> {
        let new = || {
            Arc::new(Fault {
                refused: OnceLock::new(),
                protocol: self.protocol(),
            })
        };
        let fault = admission.fault.get_or_insert_with(new).clone();
        self.drain.expects_continue = false;
        let guard = self.body.guard();
        guard.fault = Some((fault, self.drain));
        guard.rules.append(&mut admission.needs().rules);
        guard
    }

    fn protocol(&self) -> Protocol {
        self.head
            .with_head(|head| Protocol::of(head.known_header(&CONTENT_TYPE)))
    }
}
