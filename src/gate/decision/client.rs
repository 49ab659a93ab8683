//! Waiting for a client is not work: it takes no slot, or none that others need.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use smallvec::SmallVec;
use tokio::time::{Sleep, sleep};

use super::{Stages, Taken};
use crate::gate::body::{BodyRule, SMALL_BODY};
use crate::limiter::{ClaimRef, Side};
use crate::rejection::{Protocol, Rejection};
use crate::request::{BodyLength, RequestHead};

/// How often a waiter looks whether a client has stalled for long enough by now.
pub(crate) const STALL_CHECK: Duration = Duration::from_millis(20);

/// What is done about a request's client.
#[derive(Clone, Copy, Default)]
pub(super) struct Client {
    /// Its body is to arrive before it takes slots.
    pub awaits_body: bool,
    pub watches_upload: bool,
    pub reader: Reader,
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
    /// Keeps a slow client from costing slots. Call it after all limits have been asked.
    #[inline]
    pub(crate) fn mind_client(&mut self, head: &RequestHead<'_>) {
        if self.agenda.slots.is_empty() || self.only_looks() {
            return;
        }
        let length = match head.has_body_to_come() {
            true => head.body_length(),
            false => BodyLength::Exact(0),
        };
        let is_grpc = length == BodyLength::Unknown && is_grpc_stream(head);
        let is_small = length
            .bytes()
            .is_none_or(|bytes| (1..=SMALL_BODY).contains(&bytes));
        self.agenda.client = Client {
            awaits_body: is_small && !is_grpc,
            watches_upload: length != BodyLength::Exact(0) && !is_grpc,
            reader: if is_grpc {
                Reader::AfterData
            } else {
                Reader::AfterHead
            },
        };
    }

    /// For a request whose body has been read ahead already.
    #[cfg(feature = "policy")]
    pub(crate) fn await_no_body(&mut self) {
        self.agenda.client.awaits_body = false;
    }

    /// Has the upload tell the slots that the request has whenever it waits for the client.
    #[inline(never)]
    pub(super) fn watch_upload(&mut self) {
        let slots = self.pass.taken.iter().filter_map(|taken| match taken {
            Taken::Slots(Some(occupancy)) if occupancy.can_lose => Some(occupancy.permit.claim()),
            _ => None,
        });
        let claims = slots.cloned().collect();
        self.watch_body(Upload {
            claims,
            moved: 0,
            check: None,
        });
    }
}

/// A body of unknown length on HTTP/1 is chunked, and gRPC is not spoken there.
fn is_grpc_stream(head: &RequestHead<'_>) -> bool {
    matches!(
        Protocol::of(head.header_bytes("content-type")),
        Protocol::Grpc(_)
    ) && head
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
    let timer = check.get_or_insert_with(|| Box::pin(sleep(STALL_CHECK * 5)));
    if timer.as_mut().poll(cx).is_ready() {
        *check = None;
        cx.waker().wake_by_ref();
    }
    Poll::Pending
}

struct Upload {
    claims: SmallVec<[ClaimRef; 2]>,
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
        let moved = std::mem::take(&mut self.moved);
        self.claims
            .iter()
            .for_each(|claim| claim.stall(Side::Send, moved));
        Poll::Pending
    }
}

impl Drop for Upload {
    /// The handler has stopped waiting for the body.
    fn drop(&mut self) {
        self.claims
            .iter()
            .for_each(|claim| _ = claim.resume(Side::Send));
    }
}
