//! Counts documents by their lines, where all have one action and one index. Typesense skips a bad
//! line and goes on, so no line is parsed and none is refused.

use memchr::memchr;

use super::tally_sheet::TallySheet;
use super::{BYTE_ORDER_MARK, CountError};

const GZIP_FIRST_BYTE: u8 = 0x1F;

#[derive(Clone, Default)]
pub(super) struct JsonLines {
    lines_per_document: u64,
    lines: u64,
    has_begun: bool,
    is_line_counted: bool,
    as_sent: ObjectLines,
}

impl JsonLines {
    pub(super) fn new(lines_per_document: u64) -> Self {
        Self {
            lines_per_document,
            ..Self::default()
        }
    }

    pub(super) fn push(
        &mut self,
        mut text: &[u8],
        sheet: &mut TallySheet,
    ) -> Result<(), CountError> {
        // Some versions go by the first bytes and unpack it, whatever the headers say.
        if !self.has_begun && text.first() == Some(&GZIP_FIRST_BYTE) {
            return Err(CountError::malformed(
                "the body looks compressed; compress it once and say so in Content-Encoding",
            ));
        }
        self.has_begun |= !text.is_empty();
        sheet.add_bytes(text.len() as u64);
        loop {
            if !self.is_line_counted {
                text = text.trim_ascii_start();
                self.is_line_counted = !text.is_empty();
                self.lines += u64::from(self.is_line_counted);
            }
            let Some(end) = memchr(b'\n', text) else {
                return Ok(());
            };
            self.is_line_counted = false;
            text = &text[end + 1..];
        }
    }

    /// A server that ignores `Content-Encoding` imports any document that it finds among the
    /// encoded bytes, where a comment or a skipped frame can hide it from a decoder.
    pub(super) fn push_encoded(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|byte| self.as_sent.push(*byte));
    }

    pub(super) fn documents(&self) -> u64 {
        let lines = self.lines.max(self.as_sent.count);
        lines.div_ceil(self.lines_per_document)
    }
}

/// Counts the lines that begin as a JSON object does, which compressed data hardly ever do.
#[derive(Clone, Default)]
struct ObjectLines {
    count: u64,
    place: Place,
}

#[derive(Clone, Copy, Default)]
enum Place {
    #[default]
    LineStart,
    AfterBrace,
    Further,
}

impl ObjectLines {
    fn push(&mut self, byte: u8) {
        self.place = match (self.place, byte) {
            (_, b'\n') => Place::LineStart,
            (Place::Further, _) | (_, b' ' | b'\t' | b'\r') => self.place,
            (Place::LineStart, b'{') => Place::AfterBrace,
            (Place::LineStart, _) if BYTE_ORDER_MARK.contains(&byte) => Place::LineStart,
            (Place::AfterBrace, b'"' | b'}') => {
                self.count += 1;
                Place::Further
            }
            _ => Place::Further,
        };
    }
}
