//! Bounds what the streams of HTTP/2 connections hold.
//!
//! A connection has a hundred streams, so `[connections]` alone would allow a hundred times the
//! memory that it does on HTTP/1. Each connection has about that much of its own, and all share a
//! pool for the rest. So a few connections can empty the pool, but cannot shut others out.

use std::sync::{Arc, LazyLock};

use http::request::Parts;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::headers;
use super::window::NARROW;

const POOL_BYTES: usize = 64 << 20;
/// A request that is larger counts as this much, so that one of any size always fits.
const OWN_BYTES: usize = 96 << 10;
/// A stream's task and state, and each line of its head beside its text.
const STREAM_BYTES: usize = 8 << 10;
const LINE_BYTES: usize = 32;
/// A long response has a buffer from its upstream, and one on its way.
const RESPONSE_BYTES: u32 = 2 * headers::MAX_BYTES as u32;

static POOL: LazyLock<Arc<Semaphore>> = LazyLock::new(|| Semaphore::new(POOL_BYTES).into());

#[derive(Clone)]
pub struct Budget {
    for_requests: Arc<Semaphore>,
    for_a_response: Arc<Semaphore>,
}

impl Budget {
    pub fn new() -> Self {
        Self {
            for_requests: Semaphore::new(OWN_BYTES).into(),
            for_a_response: Semaphore::new(1).into(),
        }
    }

    /// `length` is that of the body, if it is known.
    pub fn try_admit(&self, head: &Parts, length: Option<u64>) -> Option<OwnedSemaphorePermit> {
        let lines = head
            .headers
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len() + LINE_BYTES);
        let target = head.uri.path_and_query().map_or(0, |it| it.as_str().len());
        let unread = length.unwrap_or(u64::MAX).min(NARROW.into()) as usize;
        let bytes = (STREAM_BYTES + lines.sum::<usize>() + target + unread) as u32;
        let take = |from: &Arc<Semaphore>, bytes| from.clone().try_acquire_many_owned(bytes).ok();
        take(&self.for_requests, bytes.min(OWN_BYTES as u32)).or_else(|| take(&POOL, bytes))
    }

    pub async fn for_long_response(&self) -> Option<OwnedSemaphorePermit> {
        let own = self.for_a_response.clone();
        // No wait for the pool, where this would stand before all requests.
        match own.clone().try_acquire_owned() {
            Ok(permit) => Some(permit),
            Err(_) => match POOL.clone().try_acquire_many_owned(RESPONSE_BYTES) {
                Ok(permit) => Some(permit),
                Err(_) => own.acquire_owned().await.ok(),
            },
        }
    }
}
