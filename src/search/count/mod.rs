//! Counts the operations in a body, in bounded memory.
//!
//! Its text goes to the reader of its format, which fills a `tally_sheet`: as it streams past, or
//! through `decode` once it has all come.
//! What a server might read differently is refused, so that nothing is undercounted.

mod csv;
mod decode;
mod elastic_header;
mod elastic_lines;
mod format;
mod json_batch;
mod json_lines;
mod json_scanner;
mod json_shapes;
mod tally_sheet;
#[cfg(test)]
mod tests;

use std::fmt;

use self::decode::{Encoding, Input};
use self::format::Reader;
use super::{Action, BodyKind, Route};

const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";
const MAX_READER_BYTES: u64 = 10 << 20;
/// What a decoder gets at a time.
const PIECE_BYTES: usize = 4 << 10;

/// What a body holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Count {
    pub tallies: Vec<Tally>,
    /// Each item once, however many indexes it names.
    pub operations: u64,
}

impl Count {
    /// Of all items, decoded.
    pub(crate) fn bytes(&self) -> u64 {
        self.tallies.iter().map(|tally| tally.bytes).sum()
    }
}

/// The part of a body that does one action to one index.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Tally {
    pub index: String,
    pub action: Action,
    /// The API key that its items bring themselves, if any.
    pub key: Option<String>,
    /// An item that names several indexes counts once for each.
    pub operations: u64,
    /// Decoded bytes. The tallies of a body add up to its length.
    pub bytes: u64,
}

/// Why a body has no count.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum CountError {
    /// Over the size cap, as sent or once decoded.
    TooLarge,
    /// Says where and why, and never quotes the client.
    Malformed(String),
    /// The caller wanted no more.
    Stopped,
}

impl CountError {
    fn malformed(cause: &str) -> Self {
        Self::Malformed(cause.to_owned())
    }

    fn on_line(line: u64, cause: Cause) -> Self {
        Self::Malformed(format!("line {line}: {cause}"))
    }
}

/// Static, so that it cannot hold a client's text.
type Cause = &'static str;

/// Counts one body.
#[derive(Clone)]
pub(crate) struct BodyCounter {
    encoding: Encoding,
    reader: Reader,
    max_bytes: u64,
    /// Of text, so far.
    bytes: u64,
}

impl BodyCounter {
    /// `max_bytes` caps the body both as sent and once decoded.
    pub(crate) fn new(
        kind: BodyKind,
        route: &Route<'_>,
        content_type: Option<&[u8]>,
        content_encoding: Option<&[u8]>,
        max_bytes: u64,
    ) -> Result<Self, CountError> {
        Ok(Self {
            encoding: Encoding::new(content_encoding.unwrap_or_default())?,
            reader: Reader::new(kind, route, content_type.unwrap_or_default())?,
            max_bytes,
            bytes: 0,
        })
    }

    pub(crate) fn is_encoded(&self) -> bool {
        self.encoding != Encoding::Identity
    }

    /// Takes the next text: of a body that is not encoded, its next bytes.
    pub(crate) fn push(&mut self, text: &[u8]) -> Result<(), CountError> {
        self.bytes += text.len() as u64;
        self.check_size(self.bytes)?;
        self.reader.push(text)
    }

    pub(crate) fn check_size(&self, bytes: u64) -> Result<(), CountError> {
        (bytes <= self.max_bytes)
            .then_some(())
            .ok_or(CountError::TooLarge)
    }

    /// One tally for each index and action. An empty batch is one operation of the route.
    pub(crate) fn finish(self) -> Result<Count, CountError> {
        self.reader.finish()
    }

    /// Counts a whole body as it was sent, for as long as both functions agree: `may_spend` to each
    /// few bytes that go into the decoder or come out, and `wants_more` to the count so far.
    pub(crate) fn count_whole(
        mut self,
        body: &[impl AsRef<[u8]>],
        may_spend: &dyn Fn(usize) -> bool,
        wants_more: &mut dyn FnMut(&Self) -> bool,
    ) -> Result<Count, CountError> {
        let chunks = || body.iter().map(AsRef::as_ref);
        self.check_size(chunks().map(|chunk| chunk.len() as u64).sum())?;
        let mut pieces = chunks().flat_map(|chunk| chunk.chunks(PIECE_BYTES));
        let mut input = Input::new(&mut pieces, may_spend);
        let decoded = self.encoding.decode(&mut input, &mut |text| {
            let goes_on = may_spend(text.len()) && wants_more(&self);
            goes_on
                .then(|| self.push(text))
                .ok_or(CountError::Stopped)?
        });
        if !may_spend(0) {
            return Err(CountError::Stopped);
        }
        decoded?;
        if self.is_encoded() {
            chunks().for_each(|chunk| self.reader.push_encoded(chunk));
        }
        self.finish()
    }

    /// The operations and the bytes of text so far.
    pub(crate) fn progress(&self) -> (u64, u64) {
        (self.reader.operations(), self.bytes)
    }

    /// What the body holds at least, whatever follows. `None` before its first operation.
    pub(crate) fn so_far(&self) -> Option<Count> {
        (self.reader.operations() > 0).then(|| self.reader.so_far())
    }

    /// The most memory that [`count_whole`](Self::count_whole) takes.
    pub(crate) fn max_held_bytes(&self) -> u64 {
        MAX_READER_BYTES + self.encoding.max_held_bytes()
    }

    /// About the memory that it takes now.
    pub(crate) fn held_bytes(&self) -> u64 {
        self.reader.held_bytes() as u64
    }
}

// The buffers hold a client's documents, which must stay out of logs.
impl fmt::Debug for BodyCounter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BodyCounter").finish_non_exhaustive()
    }
}
