//! Appends lines to a file from a thread, so that no request waits for the disk.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use crate::algorithm::Lock;

const MAX_WAITING_LINES: usize = 4_096;
const MAX_LINES_PER_WRITE: usize = 256;

/// Once this is dropped, the thread writes what is left and ends.
pub(super) struct LogFile {
    lines: SyncSender<String>,
    dropped: Arc<AtomicU64>,
}

impl LogFile {
    pub(super) fn send(&self, line: String) {
        if self.lines.try_send(line).is_err() {
            self.dropped.fetch_add(1, Relaxed);
        }
    }

    pub(super) fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    pub(super) fn writing_to(file: impl Write + Send + 'static) -> io::Result<Self> {
        let (lines, waiting) = sync_channel(MAX_WAITING_LINES);
        let dropped = Arc::<AtomicU64>::default();
        let count = dropped.clone();
        let thread = std::thread::Builder::new().name("weir-access-log".into());
        thread.spawn(move || write_lines(file, &waiting, &count))?;
        Ok(Self { lines, dropped })
    }
}

/// A file that can be opened anew once it has been moved away. Clones share it.
#[derive(Clone)]
pub(super) struct Reopenable {
    path: PathBuf,
    file: Arc<Lock<Arc<File>>>,
}

impl Reopenable {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        Ok(Self {
            path: std::path::absolute(path)?,
            file: Arc::new(Lock::new(append_to(path)?)),
        })
    }

    pub(super) fn reopen(&self) -> io::Result<()> {
        append_to(&self.path).map(|file| *self.file.lock() = file)
    }
}

impl Write for Reopenable {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut file = self.file.lock().clone();
        file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn append_to(path: &Path) -> io::Result<Arc<File>> {
    let mut options = OpenOptions::new();
    // It holds addresses and what people searched for.
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o640);
    options.append(true).create(true).open(path).map(Arc::new)
}

fn write_lines(mut file: impl Write, waiting: &Receiver<String>, dropped: &AtomicU64) {
    let (mut is_failing, mut is_mid_line) = (false, false);
    while let Ok(first) = waiting.recv() {
        // Ends the line that a full disk cut short, so that it does not spoil the next.
        let mut batch = String::from(if is_mid_line { "\n" } else { "" });
        let start = batch.len();
        for line in [first]
            .into_iter()
            .chain(waiting.try_iter())
            .take(MAX_LINES_PER_WRITE)
        {
            batch.extend([&line, "\n"]);
        }
        let batch = batch.as_bytes();
        let (written, error) = write_some(&mut file, batch);
        is_mid_line = batch[..written]
            .last()
            .map_or(is_mid_line, |last| *last != b'\n');
        let lost = memchr::memchr_iter(b'\n', &batch[written.max(start)..]).count();
        dropped.fetch_add(lost as u64, Relaxed);
        match (&error, is_failing) {
            (Some(error), false) => tracing::error!(%error, "the access log drops lines"),
            (None, true) => tracing::info!("the access log is written again"),
            _ => {}
        }
        is_failing = error.is_some();
    }
}

/// As `write_all`, and tells how far it got.
fn write_some(file: &mut impl Write, bytes: &[u8]) -> (usize, Option<io::Error>) {
    let mut written = 0;
    while written < bytes.len() {
        match file.write(&bytes[written..]) {
            Ok(0) => return (written, Some(io::ErrorKind::WriteZero.into())),
            Ok(count) => written += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return (written, Some(error)),
        }
    }
    (written, None)
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use super::*;

    struct Disk<F>(F);

    impl<F: FnMut(&[u8]) -> usize> Write for Disk<F> {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            Ok((self.0)(bytes))
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn a_disk_that_hangs_holds_no_sender_up() {
        let (_release, hang) = channel::<()>();
        let file =
            LogFile::writing_to(Disk(move |_: &[u8]| hang.recv().map_or(0, |()| 0))).unwrap();
        (0..10_000).for_each(|_| file.send("{}".into()));
        assert!(file.dropped() as usize >= 10_000 - MAX_WAITING_LINES - MAX_LINES_PER_WRITE);
    }

    #[test]
    fn a_line_cut_short_does_not_spoil_the_next() {
        let (lines, waiting) = channel();
        lines.send("first".to_owned()).unwrap();
        let (mut lines, mut room, mut text) = (Some(lines), [3, 0].into_iter(), Vec::new());
        let disk = Disk(|bytes: &[u8]| {
            if let Some(lines) = lines.take() {
                lines.send("second".to_owned()).unwrap();
            }
            let count = room.next().unwrap_or(bytes.len());
            text.extend_from_slice(&bytes[..count]);
            count
        });
        let dropped = AtomicU64::new(0);
        write_lines(disk, &waiting, &dropped);
        assert_eq!(
            (&text[..], dropped.into_inner()),
            (&b"fir\nsecond\n"[..], 1)
        );
    }
}
