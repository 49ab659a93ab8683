//! Counts the operations in a body as it streams past, in bounded memory.
//!
//! Chunks go through `decode`, then the reader of the body's format, which fills a `tally_sheet`.
//! What a server might read differently is refused, so that nothing is undercounted.

mod csv;
mod decode;
mod decode_whole;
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

use std::{fmt, mem};

use self::decode::Decoder;
use self::format::Reader;
use super::{Action, BodyKind, Route};

const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";

/// What a body holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Count {
    pub tallies: Vec<Tally>,
    /// Each item once, however many indexes it names.
    pub operations: u64,
}

/// The part of a body that does one action to one index.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Tally {
    pub index: String,
    pub action: Action,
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
pub(crate) struct BodyCounter {
    decoder: Decoder,
    reader: Reader,
    wire_bytes_left: u64,
    decoded_bytes_left: u64,
    failure: Option<CountError>,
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
            decoder: Decoder::new(content_encoding.unwrap_or_default())?,
            reader: Reader::new(kind, route, content_type.unwrap_or_default())?,
            wire_bytes_left: max_bytes,
            decoded_bytes_left: max_bytes,
            failure: None,
        })
    }

    /// Takes the next bytes of the body as sent. An error is final: later calls repeat it.
    pub(crate) fn push(&mut self, chunk: &[u8]) -> Result<(), CountError> {
        if self.failure.is_none() {
            self.failure = self.read(chunk).err();
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Decodes what is left at the end of the body, which can be all of it and take a while.
    pub(crate) fn drain(&mut self) {
        let decoder = mem::replace(&mut self.decoder, Decoder::Identity);
        if self.failure.is_none() {
            let drained = decoder.finish(&mut |text| {
                spend(&mut self.decoded_bytes_left, text)?;
                self.reader.push(text)
            });
            self.failure = drained.err();
        }
    }

    /// One tally for each index and action. An empty batch is one operation of the route.
    pub(crate) fn finish(mut self) -> Result<Count, CountError> {
        self.drain();
        self.failure.map_or_else(|| self.reader.finish(), Err)
    }

    fn read(&mut self, chunk: &[u8]) -> Result<(), CountError> {
        spend(&mut self.wire_bytes_left, chunk)?;
        if !matches!(self.decoder, Decoder::Identity) {
            self.reader.push_encoded(chunk);
        }
        self.decoder.push(chunk, &mut |text| {
            spend(&mut self.decoded_bytes_left, text)?;
            self.reader.push(text)
        })
    }
}

// The buffers hold a client's documents, which must stay out of logs.
impl fmt::Debug for BodyCounter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BodyCounter")
            .field("failure", &self.failure)
            .finish_non_exhaustive()
    }
}

fn spend(left: &mut u64, bytes: &[u8]) -> Result<(), CountError> {
    *left = left
        .checked_sub(bytes.len() as u64)
        .ok_or(CountError::TooLarge)?;
    Ok(())
}
