//! Sends lines to the capture and to the file, whichever are on.

use std::io;
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::capture::{Bounds, Capture};
use super::file::{LogFile, Reopenable};
use crate::algorithm::{Clock, Lock};

pub(in crate::admin) struct AccessLog {
    /// All that a request reads while the log is off. Written only under the lock on `capture`.
    is_on: AtomicBool,
    clock: Clock,
    captures_started: AtomicU64,
    capture: Lock<Option<Capture>>,
    file: OnceLock<(LogFile, Reopenable)>,
}

/// What the log wants of one request.
#[derive(Clone, Copy, Default)]
pub(super) struct Ticket {
    capture: Option<u64>,
    pub body_start: usize,
}

impl AccessLog {
    pub(super) fn new(clock: Clock) -> Self {
        Self {
            is_on: AtomicBool::new(false),
            clock,
            captures_started: AtomicU64::new(0),
            capture: Lock::default(),
            file: OnceLock::new(),
        }
    }

    /// Replaces any earlier capture.
    pub(in crate::admin) fn start(&self, bounds: Bounds) {
        let number = self.captures_started.fetch_add(1, Relaxed);
        self.set_capture(Some(Capture::new(number, bounds, self.clock.now())));
    }

    pub(in crate::admin) fn clear(&self) {
        self.set_capture(None);
    }

    pub(in crate::admin) fn json(&self) -> String {
        Capture::json(self.capture.lock().as_ref(), self.clock.now())
    }

    pub(in crate::admin) fn write_to(&self, path: &Path) -> io::Result<()> {
        let _lock = self.capture.lock();
        if self.file.get().is_some() {
            return Err(io::Error::other("the access log has a file already"));
        }
        let file = Reopenable::open(path)?;
        let lines = LogFile::writing_to(file.clone())?;
        self.file.get_or_init(|| (lines, file));
        self.is_on.store(true, Relaxed);
        Ok(())
    }

    pub(in crate::admin) fn reopen(&self) -> io::Result<()> {
        self.file.get().map_or(Ok(()), |(_, file)| file.reopen())
    }

    /// `None` if there is no file.
    pub(in crate::admin) fn dropped(&self) -> Option<u64> {
        self.file.get().map(|(lines, _)| lines.dropped())
    }

    #[inline]
    pub(super) fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    /// The first request after a capture's end turns the log off, so no timer is needed.
    pub(super) fn ticket(&self) -> Option<Ticket> {
        match &*self.capture.lock() {
            Some(capture) if capture.is_running(self.clock.now()) => Some(Ticket {
                capture: Some(capture.number),
                body_start: capture.bounds.body_start,
            }),
            _ if self.file.get().is_some() => Some(Ticket::default()),
            _ => {
                self.is_on.store(false, Relaxed);
                None
            }
        }
    }

    pub(super) fn record(&self, ticket: Ticket, line: String) {
        if let Some(number) = ticket.capture
            && let Some(capture) = &mut *self.capture.lock()
            && capture.number == number
        {
            capture.push(&line);
        }
        if let Some((lines, _)) = self.file.get() {
            lines.send(line);
        }
    }

    fn set_capture(&self, new: Option<Capture>) {
        let mut capture = self.capture.lock();
        self.is_on
            .store(new.is_some() || self.file.get().is_some(), Relaxed);
        *capture = new;
    }
}
