//! Waiting for a client is not work: it takes no slot, or none that others need.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use smallvec::SmallVec;
use tokio::time::{Sleep, sleep};

use super::admission::{Contents, slots};
use crate::algorithm::{ClaimRef, Side};
use crate::limits::concurrency::HeldSlots;
use crate::middleware::body::{BodyRule, SMALL_BODY};
use crate::rejection::{Protocol, Rejection, Responder};
use crate::request::{BodyLength, RequestHead};

/// How often a request that waits to get its slots back looks for others that have stalled.
const REGAIN_CHECK: Duration = Duration::from_millis(100);

/// What is done about a request's client.
#[derive(Default)]
pub(super) struct Client {
    /// Its body is to arrive before it takes slots.
    awaits_body: bool,
    watches_upload: bool,
    /// Its slots are free for others while it does not send or read.
    reclaims: bool,
    /// A gRPC stream may have nothing to say, so it has nothing to read until it has.
    is_grpc: bool,
    has_read: bool,
    check: Option<Pin<Box<Sleep>>>,
}

impl Contents {
    /// Keeps a slow client from costing slots. Call it once all limits are asked.
    ///
    /// Without `reclaims`, only a small body of known length is awaited, and an upload is watched
    /// only to leave its time out of an adaptive limit's samples.
    #[inline]
    pub(crate) fn mind_client(&mut self, head: &RequestHead<'_>, reclaims: bool) {
        if self
            .wanted
            .iter()
            .all(|(need, _)| need.counters().watches())
        {
            return;
        }
        self.client.reclaims = reclaims;
        let length = head.length_to_come();
        if length == BodyLength::Exact(0) {
            return;
        }
        let is_grpc = length == BodyLength::Unknown && is_grpc_stream(head);
        let mut rules = self.known_needs().into_iter().flat_map(|it| &it.rules);
        let is_paced = rules.any(|ruled| ruled.rule.costs_tokens());
        let is_small = |bytes| (1..=SMALL_BODY).contains(&bytes);
        // A body that has a fault to report has been read already.
        self.client.awaits_body = self.fault.is_none()
            && length
                .bytes()
                .map_or(reclaims && !is_grpc && !is_paced, is_small);
        (self.client.watches_upload, self.client.is_grpc) = (!is_grpc, is_grpc);
    }

    #[inline]
    pub(super) fn awaits_body(&self) -> bool {
        self.client.awaits_body
    }

    /// Has the upload tell the request's slots whenever it waits for the client.
    #[inline]
    pub(super) fn watch_upload(&mut self) {
        if !self.client.watches_upload {
            return;
        }
        let can_lose = self.client.reclaims;
        let watched = slots(&self.taken).filter(|it| can_lose || it.permit.timing.is_some());
        let claims: SmallVec<_> = watched
            .filter_map(HeldSlots::claim_to_lose)
            .cloned()
            .collect();
        if !claims.is_empty() {
            let upload = Upload {
                claims,
                can_lose,
                moved: 0,
                check: None,
            };
            self.add_rule(Box::new(upload), &Responder::default());
        }
    }

    /// The client has the response's head to read.
    #[inline]
    pub(super) fn await_reader(&self) {
        if !self.client.is_grpc {
            self.handed_over(0);
        }
    }

    /// The client has these bytes to read before it asks for more.
    #[inline]
    pub(crate) fn handed_over(&self, bytes: usize) {
        if self.client.reclaims {
            let claims = slots(&self.taken).filter_map(HeldSlots::claim_to_lose);
            claims.for_each(|claim| claim.stall(Side::Read, bytes as u64));
        }
    }

    /// The response waits for its pace. It gets its slots back before more of its body is made.
    pub(super) fn stand_by(&mut self) {
        self.client.reclaims = true;
        let claims = slots(&self.taken).filter_map(HeldSlots::claim_to_lose);
        claims.for_each(ClaimRef::stand_by);
    }

    /// The client asks for more of the response's body. True the first time.
    #[inline]
    pub(crate) fn note_read(&mut self) -> bool {
        self.set_finished(false);
        !std::mem::replace(&mut self.client.has_read, true)
    }

    /// Ready once the request has its slots, so that its response's body may do more work.
    pub(crate) fn poll_resume(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if !self.client.reclaims {
            return Poll::Ready(());
        }
        let claims = slots(&self.taken).filter_map(HeldSlots::claim_to_lose);
        poll_resume(claims, Side::Read, &mut self.client.check, cx)
    }

    #[inline]
    pub(crate) fn set_finished(&mut self, is_finished: bool) {
        self.slots_mut()
            .for_each(|slots| slots.set_finished(is_finished));
    }
}

/// A body of unknown length on HTTP/1 is chunked, and gRPC is not spoken there.
fn is_grpc_stream(head: &RequestHead<'_>) -> bool {
    Protocol::is_grpc(head.header_bytes("content-type"))
        && head
            .known_header(&http::header::TRANSFER_ENCODING)
            .is_none()
}

/// Ready once a request whose client has acted has all its slots. `claims` are in the order in
/// which slots are taken, and it keeps to that, so it gives up those after one that it has lost.
fn poll_resume<'c>(
    mut claims: impl Iterator<Item = &'c ClaimRef> + Clone,
    side: Side,
    check: &mut Option<Pin<Box<Sleep>>>,
    cx: &mut Context<'_>,
) -> Poll<()> {
    let mut has_lost = false;
    for claim in claims.clone() {
        let has_slots = claim.resume(side);
        if has_lost {
            claim.step_back();
        }
        has_lost |= !has_slots;
    }
    if !has_lost || claims.all(|claim| claim.poll_regain(side, cx).is_ready()) {
        *check = None;
        return Poll::Ready(());
    }
    let timer = check.get_or_insert_with(|| Box::pin(sleep(REGAIN_CHECK)));
    if timer.as_mut().poll(cx).is_ready() {
        *check = None;
        cx.waker().wake_by_ref();
    }
    Poll::Pending
}

struct Upload {
    claims: SmallVec<[ClaimRef; 2]>,
    can_lose: bool,
    /// Since it last waited.
    moved: u64,
    check: Option<Pin<Box<Sleep>>>,
}

impl BodyRule for Upload {
    fn poll_chunk(&mut self, len: u64, cx: &mut Context<'_>) -> Poll<Result<(), Rejection>> {
        let resumed = poll_resume(self.claims.iter(), Side::Send, &mut self.check, cx);
        resumed.map(|()| {
            self.moved = self.moved.saturating_add(len);
            Ok(())
        })
    }

    fn poll_idle(&mut self, _: &mut Context<'_>) -> Poll<Rejection> {
        self.paused();
        Poll::Pending
    }

    /// Waiting for tokens or memory is no work either, and who has that memory may need the slots.
    fn paused(&mut self) {
        let moved = std::mem::take(&mut self.moved);
        self.claims.iter().for_each(|claim| match self.can_lose {
            true => claim.stall(Side::Send, moved),
            false => claim.pause_work_clock(),
        });
    }
}

impl Drop for Upload {
    /// The handler has stopped waiting for the body.
    fn drop(&mut self) {
        self.claims.iter().for_each(ClaimRef::forgo_upload);
    }
}
