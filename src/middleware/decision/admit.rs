//! The waiting stages of a decision, one after another.

use std::future::poll_fn;
use std::mem::take;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::stream::{FuturesUnordered, StreamExt};
use http::request::Parts;
use http_body::Body;

use super::{Admission, Incoming};
use crate::algorithm::Now;
use crate::limits::{Answer, Need, Stage};
use crate::middleware::body::BoxError;
use crate::middleware::options::Deadline;
use crate::rejection::Refused;
use crate::request::HeadOwner;

/// Meets an admission's needs. A call that is not HTTP has no `request`.
///
/// # Cancel safety
///
/// Dropping it gives up the places in queues that it waits in. All else is in the admission.
pub(super) async fn admit<H, B>(
    admission: &mut Admission,
    mut request: Option<&mut Incoming<H, B>>,
) -> Result<(), Refused>
where
    H: HeadOwner,
    B: Body<Data = Bytes, Error: Into<BoxError>>,
{
    let deadline = request
        .as_mut()
        .map_or_else(Deadline::default, |it| Deadline::of(&mut it.head));

    // A policy that has to count the body, or has much to work out, has only looked so far.
    while let Some(request) = &mut request
        && let Some(inspection) = admission.needs().inspection.take()
    {
        admission
            .needs()
            .list
            .retain(|(need, _)| need.stage() == Stage::Memory);
        admission.needs().only_looks = false;
        reserve_memory(admission, deadline).await?;
        Box::pin(request.inspect(inspection, admission, deadline)).await?;
    }
    // `Decision::finish` has completed it, and at most the yield is left.
    if admission.must_yield || !admission.has_needs() {
        admission.get_ready().await;
        return Ok(());
    }

    // No slot is taken while the request waits for anything else.
    for stage in [
        Stage::OwnBucket,
        Stage::TotalBucket,
        Stage::Check,
        Stage::Booking,
    ] {
        meet_together(admission, stage, deadline).await?;
    }
    catch_up(admission).await?;
    reserve_memory(admission, deadline).await?;
    if let Some(request) = &mut request
        && admission.awaits_body()
    {
        admission.refuse_if_queue_is_full();
        admission.verdict()?;
        Box::pin(request.await_small_body(admission, deadline)).await?;
    }

    loop {
        admission.take_free_slots(&mut Now::default());
        admission.verdict()?;
        let wait = |(queued, responder)| (Need::Slots(queued).meet(deadline), responder);
        let Some((wait, responder)) = admission.wanted.pop().map(wait) else {
            break;
        };
        let answer = admission.timed(wait).await;
        admission.accept(answer.unwrap_or_else(Answer::Refuse), &responder);
    }
    {
        let counted_in = take(&mut admission.needs().counted_in);
        admission.complete(counted_in.iter());
    }
    admission.get_ready().await;
    Ok(())
}

/// [`admit`], for a call that is not HTTP.
pub(crate) fn admit_call(
    admission: &mut Admission,
) -> impl Future<Output = Result<(), Refused>> + Send {
    admit::<(Parts, Option<u64>), String>(admission, None)
}

/// The needs of one stage overlap.
async fn meet_together(
    admission: &mut Admission,
    stage: Stage,
    deadline: Deadline,
) -> Result<(), Refused> {
    let list = &mut admission.needs().list;
    if list.iter().all(|(need, _)| need.stage() != stage) {
        return Ok(());
    }
    let mut waits: FuturesUnordered<_> = list
        .drain_filter(|(need, _)| need.stage() == stage)
        .map(|(need, responder)| need.meet(deadline).map(|answer| (answer, responder)))
        .collect();
    // After a refusal, only a store is worth waiting for: it may know of a longer wait.
    while !(admission.is_refused() && stage > Stage::TotalBucket)
        && let Some((answer, responder)) = admission.timed(waits.next()).await
    {
        admission.accept(answer.unwrap_or_else(Answer::Refuse), &responder);
    }
    // Another that refuses at once may have a longer wait too.
    while let Some(Some((answer, responder))) = waits.next().now_or_never() {
        admission.accept(answer.unwrap_or_else(Answer::Refuse), &responder);
    }
    admission.verdict()
}

/// One limit after another, in the order in which they were asked.
async fn reserve_memory(admission: &mut Admission, deadline: Deadline) -> Result<(), Refused> {
    while let Some((wait, responder)) = admission.hold_for_memory(deadline) {
        let before = admission.needs().report.waited;
        let answer = admission.timed(wait).await;
        let needs = admission.needs();
        needs.held_for_memory += needs.report.waited - before;
        admission.accept(answer.unwrap_or_else(Answer::Refuse), &responder);
    }
    admission.verdict()
}

/// Puts through the body's rules the bytes that were read before there were any.
async fn catch_up(admission: &mut Admission) -> Result<(), Refused> {
    let needs = admission.needs();
    let bytes = take(&mut needs.unchecked_bytes);
    for rule in needs.rules.iter_mut().filter(|_| bytes > 0) {
        poll_fn(|cx| rule.poll_chunk(bytes, cx)).await?;
    }
    Ok(())
}
