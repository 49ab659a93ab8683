//! Lines kept in memory, up to a time and a size.

use std::time::Duration;

use crate::algorithm::{Nanos, nanos};

#[derive(Clone, Copy, Debug)]
pub(in crate::admin) struct Bounds {
    pub duration: Duration,
    /// Of all lines together, as JSON.
    pub size: usize,
    pub body_start: usize,
}

pub(super) struct Capture {
    /// Tells this capture from earlier ones, whose requests may still be in flight.
    pub number: u64,
    pub bounds: Bounds,
    ends: Nanos,
    is_full: bool,
    /// Joined by commas.
    lines: String,
}

impl Capture {
    pub(super) fn new(number: u64, bounds: Bounds, now: Nanos) -> Self {
        Self {
            number,
            bounds,
            ends: now.saturating_add(nanos(bounds.duration)),
            is_full: false,
            // All at once, so that no request has to wait for it to be moved.
            lines: String::with_capacity(bounds.size),
        }
    }

    pub(super) fn is_running(&self, now: Nanos) -> bool {
        !self.is_full && now < self.ends
    }

    pub(super) fn push(&mut self, line: &str) {
        let comma = if self.lines.is_empty() { "" } else { "," };
        self.is_full |= self.lines.len() + comma.len() + line.len() > self.bounds.size;
        if !self.is_full {
            self.lines.extend([comma, line]);
        }
    }

    pub(super) fn json(capture: Option<&Self>, now: Nanos) -> String {
        let (state, remaining) = match capture {
            None => ("off", 0),
            Some(capture) if capture.is_full => ("full", 0),
            Some(capture) if now >= capture.ends => ("ended", 0),
            Some(capture) => ("running", (capture.ends - now) / 1_000_000),
        };
        let lines = capture.map_or("", |capture| &capture.lines);
        format!(r#"{{"state":"{state}","remaining_ms":{remaining},"entries":[{lines}]}}"#)
    }
}
