//! A decision that the head alone does not settle at once: a policy's, where it has to count the
//! body or to work through many limits.

use std::mem::replace;

use bytes::Bytes;
use http_body::Body;

use super::turns::{Effort, Turns};
use super::{Admission, Incoming};
use crate::limits::Answer;
use crate::middleware::body::BoxError;
use crate::middleware::options::{Deadline, Refusal};
use crate::rejection::{Reason, Refused, Responder};
use crate::request::{HeadOwner, RequestHead};

/// The most of a body that is counted without a look at the clock.
const STEP_BYTES: usize = 32 << 10;

/// Until it is carried out, the limits have only looked and taken nothing.
pub(crate) struct Inspection {
    pub inspector: Box<dyn Inspector>,
    pub turns: Turns,
    pub responder: Responder,
}

pub(crate) trait Inspector: Send {
    fn wants_body(&self) -> bool;

    fn inspect(&mut self, head: &RequestHead<'_>, bytes: &[u8]);

    /// `body` is all that was read. `None` if it takes more effort, and then it has taken nothing.
    fn decide(
        &mut self,
        head: &RequestHead<'_>,
        body: &[Bytes],
        effort: &Effort,
        admission: &mut Admission,
    ) -> Option<Result<(), Refused>>;
}

impl<H: HeadOwner, B: Body<Data = Bytes, Error: Into<BoxError>>> Incoming<H, B> {
    pub(super) async fn inspect(
        &mut self,
        mut inspection: Box<Inspection>,
        admission: &mut Admission,
        deadline: Deadline,
    ) -> Result<(), Refused> {
        let body = self.read_for(&mut inspection, admission).await?;
        let Inspection {
            mut inspector,
            turns,
            responder,
        } = *inspection;
        let are_turns_taken = turns.are_taken();
        let decided = self.head.with_head(|head| {
            let effort = if are_turns_taken {
                Effort::in_place()
            } else {
                Effort::utmost()
            };
            inspector.decide(head, &body, &effort, admission)
        });
        if let Some(decided) = decided {
            return decided;
        }

        let mut work = (inspector, self.head.with_head(|head| head.to_parts()), body);
        let detail = "cannot work out so many indexes and limits together; split the request";
        let mut refusal = Refusal::new(&turns.counters, Reason::CostExceedsBurst, detail);
        for is_long in [false, true].into_iter().filter(|_| are_turns_taken) {
            let job = match admission
                .timed(Box::pin(turns.await_job(is_long, deadline)))
                .await
            {
                Ok(job) => job,
                Err(busy) => {
                    refusal = busy;
                    break;
                }
            };
            let mut lent = replace(admission, Admission::new());
            let decided;
            (work, *admission, decided) = job
                .run(move |effort| {
                    let (inspector, head, body) = &mut work;
                    let decided =
                        head.with_head(|head| inspector.decide(head, body, effort, &mut lent));
                    // Giving back to thousands of limits is work too.
                    if let Some(Err(_)) = decided {
                        lent.refund();
                    }
                    (work, lent, decided)
                })
                .await;
            if let Some(decided) = decided {
                return decided;
            }
        }
        admission.accept(Answer::Refuse(refusal), &responder);
        admission.verdict()
    }

    /// Gives what the inspector has seen of the body.
    async fn read_for(
        &mut self,
        Inspection {
            inspector, turns, ..
        }: &mut Inspection,
        admission: &mut Admission,
    ) -> Result<Vec<Bytes>, Refused> {
        if !inspector.wants_body() {
            return Ok(Vec::new());
        }
        self.guard(admission);
        let (head, mut reading) = (&mut self.head, self.body.guard().read_ahead(None));
        while inspector.wants_body()
            && let Some(chunk) = reading.next().await?
        {
            for bytes in chunk.chunks(STEP_BYTES) {
                if turns.step(|| head.with_head(|head| inspector.inspect(head, bytes))) {
                    turns.await_next_slice().await;
                }
            }
        }
        Ok(reading.finish().chunks().cloned().collect())
    }
}
