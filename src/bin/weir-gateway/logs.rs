//! Writes the log on a thread of its own, so that a reader who has stopped holds no request up.

use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, channel, sync_channel};
use std::sync::{Arc, Weak};
use std::time::Duration;

const MAX_WAITING_LINES: usize = 4_096;
const LAST_LINES_WAIT: Duration = Duration::from_secs(1);

static DROPPED: AtomicU64 = AtomicU64::new(0);

/// The lines that did not reach stderr.
#[cfg(feature = "admin")]
pub fn dropped() -> u64 {
    DROPPED.load(Relaxed)
}

pub struct Log {
    lines: Arc<SyncSender<Vec<u8>>>,
    has_ended: Receiver<()>,
}

impl Log {
    pub fn start(as_json: bool) -> Self {
        let ((lines, waiting), (ending, has_ended)) =
            (sync_channel::<Vec<u8>>(MAX_WAITING_LINES), channel());
        std::thread::spawn(move || {
            let failed = waiting
                .iter()
                .filter(|line| io::stderr().write_all(line).is_err());
            failed.for_each(|_| _ = DROPPED.fetch_add(1, Relaxed));
            drop(ending);
        });
        let lines = Arc::new(lines);
        let writer = Writer(Arc::downgrade(&lines));
        let logs = tracing_subscriber::fmt().with_writer(move || writer.clone());
        match as_json {
            true => logs.json().flatten_event(true).init(),
            false => logs.init(),
        }
        Self { lines, has_ended }
    }

    /// For a line that is no event.
    pub fn print(&self, line: String) {
        Writer(Arc::downgrade(&self.lines))
            .write_all(line.as_bytes())
            .ok();
    }

    /// Waits a little for what is not written yet.
    pub fn finish(self) {
        drop(self.lines);
        self.has_ended.recv_timeout(LAST_LINES_WAIT).ok();
    }
}

/// Each write is one line.
#[derive(Clone)]
struct Writer(Weak<SyncSender<Vec<u8>>>);

impl Write for Writer {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self
            .0
            .upgrade()
            .is_none_or(|lines| lines.try_send(line.to_vec()).is_err())
        {
            DROPPED.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
