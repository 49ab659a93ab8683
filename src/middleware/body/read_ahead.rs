//! Reads a body before the inner service does, and keeps it to be read again.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Poll;

use bytes::{Bytes, BytesMut};
use http_body::{Body, Frame};
use tokio::time::{Instant, sleep_until};

use super::BoxError;
use super::guard::Guard;
use crate::rejection::Refused;

/// A body up to this size arrives before its request takes slots.
pub(crate) const SMALL_BODY: u64 = 64 << 10;
/// The small bodies that the whole process keeps at once. Beyond that, they stream.
const MAX_SMALL_BYTES: u64 = 64 << 20;
/// A body is copied into blocks of this size, so that one-byte chunks cost no more memory than
/// their bytes.
const BLOCK: usize = 256 << 10;

static SMALL_BYTES: AtomicU64 = AtomicU64::new(0);

/// What was read ahead, which has passed the rules already.
#[derive(Default)]
pub(super) struct Replay {
    pub frames: VecDeque<Result<Frame<Bytes>, BoxError>>,
    /// Its part of `SMALL_BYTES`.
    counted: u64,
}

impl Replay {
    pub(super) fn next(&mut self) -> Option<Result<Frame<Bytes>, BoxError>> {
        let frame = self.frames.pop_front()?;
        if self.frames.is_empty() {
            *self = Self::default();
        }
        Some(frame)
    }

    /// False if no more of a small body should be read.
    fn count(&mut self, bytes: u64) -> bool {
        self.counted += bytes;
        SMALL_BYTES.fetch_add(bytes, Relaxed) + bytes < MAX_SMALL_BYTES
            && self.counted <= SMALL_BODY
    }
}

impl Drop for Replay {
    fn drop(&mut self) {
        if self.counted > 0 {
            SMALL_BYTES.fetch_sub(self.counted, Relaxed);
        }
    }
}

impl<B> Guard<B>
where
    B: Body<Data = Bytes>,
    B::Error: Into<BoxError>,
{
    /// Reads for as long as `inspect` wants more.
    pub(crate) async fn inspect(
        &mut self,
        mut inspect: impl FnMut(&[u8]) -> bool,
    ) -> Result<(), Refused> {
        self.read_ahead(None, |_, chunk| inspect(chunk)).await
    }

    /// Reads until the body ends or proves not to be small, or until `until`.
    pub(crate) async fn await_small(&mut self, until: Instant) -> Result<(), Refused> {
        if SMALL_BYTES.load(Relaxed) >= MAX_SMALL_BYTES {
            return Ok(());
        }
        let count = |replay: &mut Replay, chunk: &[u8]| replay.count(chunk.len() as u64);
        self.read_ahead(Some(until), count).await
    }

    /// A read error is kept for the inner service, which meets it after the same bytes.
    async fn read_ahead(
        &mut self,
        until: Option<Instant>,
        mut wants_more: impl FnMut(&mut Replay, &[u8]) -> bool,
    ) -> Result<(), Refused> {
        let (mut block, mut timer) = (BytesMut::new(), None);
        let last = loop {
            let next = poll_fn(|cx| match (self.poll_checked(cx), until) {
                (Poll::Pending, Some(until)) => {
                    let timer = timer.get_or_insert_with(|| Box::pin(sleep_until(until)));
                    timer.as_mut().poll(cx).map(|()| None)
                }
                (next, _) => next.map(Some),
            });
            let Some(next) = next.await else { break None };
            match next? {
                Some(Ok(frame)) if frame.is_data() => {
                    let chunk = frame.into_data().unwrap_or_default();
                    if !block.is_empty() && block.len() + chunk.len() > BLOCK {
                        let full = std::mem::replace(&mut block, BytesMut::with_capacity(BLOCK));
                        self.replay.frames.push_back(Ok(Frame::data(full.freeze())));
                    }
                    block.extend_from_slice(&chunk);
                    if !wants_more(&mut self.replay, &chunk) {
                        break None;
                    }
                }
                last => {
                    // Nothing follows trailers or an error, and nothing may pass uninspected.
                    self.body = None;
                    break last;
                }
            }
        };
        if !block.is_empty() {
            self.replay
                .frames
                .push_back(Ok(Frame::data(block.freeze())));
        }
        self.replay.frames.extend(last);
        Ok(())
    }
}
