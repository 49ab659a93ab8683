//! Waiting for a client is not work: it takes no slot, or none that others need.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use smallvec::SmallVec;
use tokio::time::{Sleep, sleep};

use super::{Occupancy, Stages};
use crate::algorithm::{ClaimRef, Side};
use crate::middleware::body::{BodyRule, SMALL_BODY};
use crate::rejection::{Protocol, Rejection};
use crate::request::{BodyLength, RequestHead};

/// How often a request that waits to get its slots back looks for others that have stalled.
const REGAIN_CHECK: Duration = Duration::from_millis(100);

/// What is done about a request's client.
#[derive(Clone, Copy, Default)]
pub(super) struct Client {
    /// Its body is to arrive before it takes slots.
    pub awaits_body: bool,
    /// Reading its body would cost tokens, which a refusal could not give back.
    pub is_paced: bool,
    pub watches_upload: bool,
}

/// When a response that is not read can lose its slots.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Reader {
    #[default]
    Never,
    AfterHead,
    /// A gRPC stream may have nothing to say.
    AfterData,
}

impl Stages<'_, '_> {
    /// Keeps a slow client from costing slots. Call it once all limits without slots are asked.
    ///
    /// Without `reclaims`, only a small body of known length is awaited, and an upload is watched
    /// only to leave its time out of an adaptive limit's samples.
    #[inline]
    pub(crate) fn mind_client(&mut self, head: &RequestHead<'_>, reclaims: bool) {
        if self.only_looks() {
            return;
        }
        let length = match head.has_body_to_come() {
            true => head.body_length(),
            false => BodyLength::Exact(0),
        };
        let is_grpc = length == BodyLength::Unknown && is_grpc_stream(head);
        let is_small = |bytes| (1..=SMALL_BODY).contains(&bytes);
        let is_paced = self.client.is_paced;
        self.client = Client {
            is_paced,
            awaits_body: length
                .bytes()
                .map_or(reclaims && !is_grpc && !is_paced, is_small),
            watches_upload: length != BodyLength::Exact(0) && !is_grpc,
        };
        self.kept().reader = match (reclaims, is_grpc) {
            (false, _) => Reader::Never,
            (true, false) => Reader::AfterHead,
            (true, true) => Reader::AfterData,
        };
    }

    pub(crate) fn note_paced_body(&mut self) {
        self.client.is_paced = true;
    }

    /// For a request whose body has been read ahead already.
    #[cfg(feature = "policy")]
    pub(crate) fn await_no_body(&mut self) {
        self.client.awaits_body = false;
    }

    /// Has the upload tell the slots that the request has whenever it waits for the client.
    #[inline(never)]
    pub(super) fn watch_upload(&mut self) {
        let kept = self.kept();
        let can_lose = kept.reader != Reader::Never;
        let watched = kept.slots().filter(|it| can_lose || it.is_adaptive());
        let claims: SmallVec<_> = watched
            .filter_map(Occupancy::claim_to_lose)
            .cloned()
            .collect();
        if !claims.is_empty() {
            self.watch_body(Upload {
                claims,
                can_lose,
                moved: 0,
                check: None,
            });
        }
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
#[inline]
pub(super) fn poll_resume<'c>(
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
