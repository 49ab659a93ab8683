//! Reads a body before the inner service does, and keeps it to be read again.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Poll;

use bytes::{Bytes, BytesMut};
use http_body::{Body, Frame};
use tokio::time::{Instant, Sleep, sleep_until};

use super::BoxError;
use super::guard::Guard;
use crate::rejection::Refused;

/// A body up to this size arrives before its request takes slots.
pub(crate) const SMALL_BODY: u64 = 64 << 10;
/// The small bodies that the whole process keeps at once. Beyond that they stream, or if they must
/// be counted, need memory reserved as large ones do.
const MAX_SMALL_BYTES: u64 = 64 << 20;
/// A body is copied into blocks of this size, so that one-byte chunks cost no more memory than
/// their bytes.
const BLOCK: usize = 256 << 10;

static SMALL_BYTES: AtomicU64 = AtomicU64::new(0);

/// A part of `SMALL_BYTES`, until this is dropped.
#[derive(Default)]
pub(crate) struct SmallShare(u64);

impl SmallShare {
    /// False if the process now keeps too much.
    pub(crate) fn add(&mut self, bytes: u64) -> bool {
        let bytes = bytes.min(MAX_SMALL_BYTES);
        self.0 += bytes;
        SMALL_BYTES.fetch_add(bytes, Relaxed) + bytes < MAX_SMALL_BYTES
    }
}

impl Drop for SmallShare {
    fn drop(&mut self) {
        if self.0 > 0 {
            SMALL_BYTES.fetch_sub(self.0, Relaxed);
        }
    }
}

/// What was read ahead, which has passed the rules already.
#[derive(Default)]
pub(crate) struct Replay {
    pub(super) frames: VecDeque<Result<Frame<Bytes>, BoxError>>,
    share: SmallShare,
}

impl Replay {
    pub(super) fn next(&mut self) -> Option<Result<Frame<Bytes>, BoxError>> {
        let frame = self.frames.pop_front()?;
        if self.frames.is_empty() {
            *self = Self::default();
        }
        Some(frame)
    }

    pub(crate) fn chunks(&self) -> impl Iterator<Item = &Bytes> {
        self.frames.iter().flatten().filter_map(Frame::data_ref)
    }
}

impl<B: Body<Data = Bytes, Error: Into<BoxError>>> Guard<B> {
    /// The reading ends at `until`, if the body has not.
    pub(crate) fn read_ahead(&mut self, until: Option<Instant>) -> ReadAhead<'_, B> {
        ReadAhead {
            guard: self,
            block: BytesMut::new(),
            until,
            timer: None,
        }
    }

    /// Reads until the body ends or proves not to be small, or until `until`.
    pub(crate) async fn await_small(&mut self, until: Instant) -> Result<(), Refused> {
        let (mut reading, mut bytes) = (self.read_ahead(Some(until)), 0);
        while reading.guard.replay.share.add(bytes)
            && reading.guard.replay.share.0 <= SMALL_BODY
            && let Some(chunk) = reading.next().await?
        {
            bytes = chunk.len() as u64;
        }
        reading.finish();
        Ok(())
    }
}

pub(crate) struct ReadAhead<'a, B> {
    guard: &'a mut Guard<B>,
    /// The latest bytes, which the replay does not have yet.
    block: BytesMut,
    until: Option<Instant>,
    timer: Option<Pin<Box<Sleep>>>,
}

impl<'a, B: Body<Data = Bytes, Error: Into<BoxError>>> ReadAhead<'a, B> {
    /// `None` is the end. A read error is kept for the inner service, which meets it after the
    /// same bytes.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, Refused> {
        let next = poll_fn(|cx| match (self.guard.poll_checked(cx), self.until) {
            (Poll::Pending, Some(until)) => {
                let timer = self
                    .timer
                    .get_or_insert_with(|| Box::pin(sleep_until(until)));
                timer.as_mut().poll(cx).map(|()| None)
            }
            (next, _) => next.map(Some),
        });
        match next.await.transpose()? {
            Some(Some(Ok(frame))) if frame.is_data() => {
                let chunk = frame.into_data().unwrap_or_default();
                if !self.block.is_empty() && self.block.len() + chunk.len() > BLOCK {
                    self.end_block();
                    self.block.reserve(BLOCK);
                }
                self.block.extend_from_slice(&chunk);
                return Ok(Some(chunk));
            }
            Some(last) => {
                // Nothing follows trailers or an error, and nothing may pass uninspected.
                self.guard.body = None;
                self.end_block();
                self.guard.replay.frames.extend(last);
            }
            None => {}
        }
        Ok(None)
    }

    pub(crate) fn finish(mut self) -> &'a Replay {
        self.end_block();
        &self.guard.replay
    }

    fn end_block(&mut self) {
        if !self.block.is_empty() {
            let block = std::mem::take(&mut self.block).freeze();
            self.guard.replay.frames.push_back(Ok(Frame::data(block)));
        }
    }
}
