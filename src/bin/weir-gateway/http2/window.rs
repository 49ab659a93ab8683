//! How much a client may send ahead of what has been read.
//!
//! That is what an upload holds while it waits for a limit, and also all that it can send in one
//! round trip. HTTP/2 has one setting for all streams of a connection. So it is wide only while all
//! its large uploads are being read, and only on a few connections at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use h2::server::Connection;
use tokio::sync::{Notify, Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout_at};

use super::Stream;

pub const STREAMS: u32 = 100;
pub const NARROW: u32 = 64 << 10;
/// Room for every stream, or the unread bodies of waiting requests would stall the others.
pub const NARROW_CONNECTION: u32 = STREAMS * NARROW;
/// For the uploads of one connection together.
const WIDE: u32 = 8 << 20;
const RETRY: Duration = Duration::from_millis(20);

static WIDE_CONNECTIONS: Semaphore = Semaphore::const_new(8);

#[derive(Default)]
pub struct Window {
    uploads: Arc<Uploads>,
    /// What each stream has beyond the narrow window.
    extra: u32,
    /// Kept while an upload may still hold what a wide window let in.
    permit: Option<SemaphorePermit<'static>>,
    retry_at: Option<Instant>,
}

#[derive(Default)]
struct Uploads {
    open: AtomicU32,
    flowing: AtomicU32,
    changed: Notify,
}

pub struct LargeUpload {
    uploads: Arc<Uploads>,
    is_flowing: bool,
}

impl Window {
    pub fn add_upload(&self) -> LargeUpload {
        self.uploads.open.fetch_add(1, Relaxed);
        self.uploads.changed.notify_one();
        LargeUpload {
            uploads: self.uploads.clone(),
            is_flowing: false,
        }
    }

    pub async fn until_due(&self) {
        let changed = self.uploads.changed.notified();
        match self.retry_at {
            Some(retry_at) => timeout_at(retry_at, changed).await.unwrap_or(()),
            None => changed.await,
        }
    }

    pub fn adjust(&mut self, connection: &mut Connection<impl Stream, Bytes>) {
        let (open, flowing) = (
            self.uploads.open.load(Relaxed),
            self.uploads.flowing.load(Relaxed),
        );
        let wants_wide = open > 0 && flowing >= open;
        if wants_wide && self.permit.is_none() {
            self.permit = WIDE_CONNECTIONS.try_acquire().ok();
        }
        let extra = if wants_wide && self.permit.is_some() {
            WIDE / open
        } else {
            0
        };
        // It fails until the client has acknowledged the setting before.
        if extra != self.extra && connection.set_initial_window_size(NARROW + extra).is_ok() {
            self.extra = extra;
        }
        self.permit.take_if(|_| open == 0 && self.extra == 0);
        let wide = self.permit.as_ref().map_or(0, |_| WIDE);
        connection.set_target_window_size(NARROW_CONNECTION + wide);
        let is_settled = extra == self.extra && wants_wide == (extra > 0);
        self.retry_at = (!is_settled).then(|| Instant::now() + RETRY);
    }
}

impl LargeUpload {
    pub fn note_flowing(&mut self) {
        if !std::mem::replace(&mut self.is_flowing, true) {
            self.uploads.flowing.fetch_add(1, Relaxed);
            self.uploads.changed.notify_one();
        }
    }
}

impl Drop for LargeUpload {
    fn drop(&mut self) {
        self.uploads
            .flowing
            .fetch_sub(self.is_flowing.into(), Relaxed);
        self.uploads.open.fetch_sub(1, Relaxed);
        self.uploads.changed.notify_one();
    }
}
