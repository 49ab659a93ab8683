use std::cell::Cell;
use std::io;

use serde::de::DeserializeSeed;

use super::serde::{NodeSeed, Progress};
use crate::policy::spec::node::Node;
use crate::policy::spec::{PolicyError, read};

pub(super) fn parse(text: &str) -> Result<Node, PolicyError> {
    let progress = Progress::default();
    progress.line.set(Some(1));
    let reader = LineCounter {
        rest: text.as_bytes(),
        line: &progress.line,
        after_line_end: false,
    };
    let mut parser = serde_json::Deserializer::from_reader(reader);
    let parsed = NodeSeed::new(&progress).deserialize(&mut parser);
    parsed
        .and_then(|node| parser.end().map(|()| node))
        .map_err(|error| {
            let key = read::showable_path(progress.path.borrow().iter().map(String::as_str));
            let message = error.to_string();
            let message = message
                .rsplit_once(" at line ")
                .map_or(&*message, |(message, _)| message);
            let line = error.line().max(1);
            let hint = super::paste_hint(text.lines().nth(line - 1).unwrap_or_default());
            PolicyError::new(
                &key,
                format!("invalid JSON at column {}: {message}{hint}", error.column()),
            )
            .on_line(Some(line))
        })
}

/// Hands out one byte at a time, since the parser tells its position only in errors.
struct LineCounter<'a> {
    rest: &'a [u8],
    line: &'a Cell<Option<usize>>,
    /// A line end counts once it is passed: the parser looks one byte beyond a number.
    after_line_end: bool,
}

impl io::Read for LineCounter<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (Some(slot), Some((byte, rest))) = (buffer.first_mut(), self.rest.split_first()) else {
            return Ok(0);
        };
        if self.after_line_end {
            self.line.set(self.line.get().map(|line| line + 1));
        }
        (*slot, self.rest, self.after_line_end) = (*byte, rest, *byte == b'\n');
        Ok(1)
    }
}
