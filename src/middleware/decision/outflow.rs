//! A response's body on its way through the limits on downloads.

use std::task::{Context, Poll};

use bytes::Bytes;
use sync_wrapper::SyncWrapper;

use super::admission::{Contents, Taken};
use crate::limits::rate::Download;

#[derive(Default)]
pub(super) struct Outflow {
    /// Wrapped, since a response's body has to be `Sync`.
    downloads: SyncWrapper<Vec<Download>>,
    /// What is left of the latest chunk.
    unsent: Bytes,
    /// How many of the limits have let the next piece pass.
    passed: usize,
}

impl Contents {
    #[cold]
    pub(super) fn add_download(&mut self, download: Download) {
        let outflow = self.outflow.get_or_insert_default();
        outflow.downloads.get_mut().push(download);
    }

    /// Whether chunks go out through [`hold`](Self::hold) and [`poll_piece`](Self::poll_piece).
    #[inline]
    pub(crate) fn has_outflow(&self) -> bool {
        self.outflow.is_some()
    }

    #[inline]
    pub(crate) fn unsent_len(&self) -> usize {
        self.outflow.as_ref().map_or(0, |it| it.unsent.len())
    }

    /// Takes the body's next chunk. After the last, no work is left for which slots are needed.
    pub(crate) fn hold(&mut self, chunk: Bytes, is_last: bool) {
        self.outflow.get_or_insert_default().unsent = chunk;
        if is_last {
            self.set_finished(true);
            self.taken.retain(|taken| !matches!(taken, Taken::Slots(_)));
        }
    }

    /// The next piece of the chunk that it holds, once every limit has let that pass.
    pub(crate) fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Bytes> {
        let outflow = self.outflow.get_or_insert_default();
        let downloads = outflow.downloads.get_mut();
        let lengths = downloads.iter().map(|download| download.piece_len);
        let len = lengths.fold(outflow.unsent.len(), usize::min);
        while let Some(download) = downloads.get_mut(outflow.passed) {
            if download.poll_piece(len, cx).is_pending() {
                self.stand_by();
                return Poll::Pending;
            }
            outflow.passed += 1;
        }
        outflow.passed = 0;
        downloads.iter().for_each(|download| download.sent(len));
        let piece = outflow.unsent.split_to(len);
        self.handed_over(len);
        Poll::Ready(piece)
    }
}
