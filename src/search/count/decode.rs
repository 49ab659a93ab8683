//! Undoes a content encoding, once the whole body is there.
//!
//! A few bytes can ask for a window of many megabytes. Decoded as they came, each stalled upload
//! would hold one.

use std::io::{self, BufRead, Read};

use brotli_decompressor::{BrotliDecompressStream, BrotliResult, BrotliState, StandardAlloc};
use flate2::bufread::GzDecoder;
use flate2::{Decompress, FlushDecompress, Status};
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use super::CountError;

/// Each member needs a fresh decoder, which costs far more than the 20 bytes of an empty one.
const MAX_MEMBERS: u32 = 65_536;
/// As large as Brotli's largest, and twice what RFC 9659 lets a sender use.
const MAX_ZSTD_WINDOW_BYTES: u64 = 16 << 20;
const HALF_ZSTD_BLOCK: usize = 64 << 10;
const BUFFER_BYTES: usize = 32 << 10;

type Sink<'a> = dyn FnMut(&[u8]) -> Result<(), CountError> + 'a;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Encoding {
    Identity,
    Gzip,
    Deflate,
    Brotli,
    Zstd,
}

impl Encoding {
    pub(super) fn new(content_encoding: &[u8]) -> Result<Self, CountError> {
        match &*content_encoding.trim_ascii().to_ascii_lowercase() {
            b"" | b"identity" => Ok(Self::Identity),
            b"gzip" | b"x-gzip" => Ok(Self::Gzip),
            b"deflate" | b"x-deflate" => Ok(Self::Deflate),
            b"br" => Ok(Self::Brotli),
            b"zstd" => Ok(Self::Zstd),
            _ => Err(CountError::malformed(
                "a body in this Content-Encoding cannot be counted; send gzip, deflate, br, zstd or no encoding",
            )),
        }
    }

    /// The most that its decoder takes.
    pub(super) fn max_held_bytes(self) -> u64 {
        match self {
            Self::Identity | Self::Gzip | Self::Deflate => 128 << 10,
            Self::Brotli => 20 << 20,
            Self::Zstd => 34 << 20,
        }
    }

    /// Hands the text to `sink`, a buffer at a time. An empty body needs no decoding.
    pub(super) fn decode(
        self,
        input: &mut Input<'_>,
        sink: &mut Sink<'_>,
    ) -> Result<(), CountError> {
        if input.has_ended()? {
            return Ok(());
        }
        let buffer = &mut vec![0; BUFFER_BYTES];
        match self {
            Self::Identity => pour(input, buffer, sink),
            Self::Gzip => each_member(input, "gzip members", |input| {
                pour(&mut GzDecoder::new(input), buffer, sink)
            }),
            Self::Deflate => deflate(input, buffer, sink),
            Self::Brotli => brotli(input, buffer, sink),
            Self::Zstd => {
                let mut decoder = FrameDecoder::new();
                decoder.set_max_window_size(MAX_ZSTD_WINDOW_BYTES);
                each_member(input, "zstd frames", |input| {
                    zstd_frame(&mut decoder, input, buffer, sink)
                })
            }
        }?;
        input.has_ended()?.then_some(()).ok_or_else(corrupt)
    }
}

/// A body as it was sent. Reading it fails once `may_spend` says so, since a decoder can work for
/// long and give no text.
pub(super) struct Input<'a> {
    rest: &'a mut dyn Iterator<Item = &'a [u8]>,
    piece: &'a [u8],
    may_spend: &'a dyn Fn(usize) -> bool,
}

impl<'a> Input<'a> {
    pub(super) fn new(
        pieces: &'a mut dyn Iterator<Item = &'a [u8]>,
        may_spend: &'a dyn Fn(usize) -> bool,
    ) -> Self {
        Self {
            rest: pieces,
            piece: &[],
            may_spend,
        }
    }

    fn next(&mut self) -> Result<&[u8], CountError> {
        self.fill_buf().map_err(|_| CountError::Stopped)
    }

    fn has_ended(&mut self) -> Result<bool, CountError> {
        self.next().map(<[u8]>::is_empty)
    }
}

impl BufRead for Input<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.piece.is_empty() {
            self.piece = self.rest.next().unwrap_or_default();
            if !(self.may_spend)(self.piece.len()) {
                return Err(io::ErrorKind::TimedOut.into());
            }
        }
        Ok(self.piece)
    }

    fn consume(&mut self, bytes: usize) {
        self.piece = &self.piece[bytes..];
    }
}

impl Read for Input<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?;
        self.piece.read(buffer)
    }
}

fn pour(text: &mut impl Read, buffer: &mut [u8], sink: &mut Sink<'_>) -> Result<(), CountError> {
    while let produced @ 1.. = text.read(buffer).map_err(|_| corrupt())? {
        sink(&buffer[..produced])?;
    }
    Ok(())
}

fn each_member(
    input: &mut Input<'_>,
    members: &str,
    mut decode: impl FnMut(&mut Input<'_>) -> Result<(), CountError>,
) -> Result<(), CountError> {
    for _ in 0..MAX_MEMBERS {
        decode(input)?;
        if input.has_ended()? {
            return Ok(());
        }
    }
    let cause = format!("the body has more than {MAX_MEMBERS} {members}; compress it as one");
    Err(CountError::Malformed(cause))
}

fn deflate(
    input: &mut Input<'_>,
    buffer: &mut [u8],
    sink: &mut Sink<'_>,
) -> Result<(), CountError> {
    let first_byte = input.next()?[0];
    let is_zlib = first_byte == 0x78;
    // Some servers take a zlib header with a smaller window for raw data, and one stream can be
    // valid both ways with different contents.
    if !is_zlib && first_byte & 0x0F == 0x08 {
        return Err(CountError::malformed(
            "the deflate header is ambiguous; send gzip, or zlib with the default window",
        ));
    }
    let mut stream = Decompress::new(is_zlib);
    loop {
        let (read, written) = (stream.total_in(), stream.total_out());
        let status = stream.decompress(input.next()?, buffer, FlushDecompress::None);
        let used = (stream.total_in() - read) as usize;
        let produced = (stream.total_out() - written) as usize;
        input.consume(used);
        sink(&buffer[..produced])?;
        match status {
            Ok(Status::StreamEnd) => return Ok(()),
            Ok(_) if used + produced > 0 => {}
            _ => return Err(corrupt()),
        }
    }
}

fn brotli(input: &mut Input<'_>, buffer: &mut [u8], sink: &mut Sink<'_>) -> Result<(), CountError> {
    let heap = StandardAlloc::default();
    // Strict leaves out the extension for windows of up to 1 GiB.
    let mut state = BrotliState::new_strict(heap, heap, heap);
    loop {
        let piece = input.next()?;
        let (mut unread, mut used, has_ended) = (piece.len(), 0, piece.is_empty());
        let (mut room, mut produced) = (buffer.len(), 0);
        let result = BrotliDecompressStream(
            &mut unread,
            &mut used,
            piece,
            &mut room,
            &mut produced,
            buffer,
            &mut 0,
            &mut state,
        );
        input.consume(used);
        sink(&buffer[..produced])?;
        match result {
            BrotliResult::ResultSuccess => return Ok(()),
            BrotliResult::NeedsMoreOutput => {}
            BrotliResult::NeedsMoreInput if !has_ended => {}
            _ => return Err(corrupt()),
        }
    }
}

fn zstd_frame(
    decoder: &mut FrameDecoder,
    input: &mut Input<'_>,
    buffer: &mut [u8],
    sink: &mut Sink<'_>,
) -> Result<(), CountError> {
    match decoder.reset(&mut *input) {
        Ok(()) => {}
        Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
            length,
            ..
        })) => {
            let skipped = io::copy(&mut input.take(length.into()), &mut io::sink());
            let is_whole = skipped.is_ok_and(|bytes| bytes == u64::from(length));
            return is_whole.then_some(()).ok_or_else(corrupt);
        }
        Err(FrameDecoderError::WindowSizeTooBig { .. }) => {
            return Err(CountError::malformed(
                "the zstd window is over 16 MiB; compress at level 19 or lower",
            ));
        }
        Err(_) => return Err(corrupt()),
    }
    while !decoder.is_finished() {
        // Its text comes out only once it has left the window.
        (input.may_spend)(HALF_ZSTD_BLOCK)
            .then_some(())
            .ok_or(CountError::Stopped)?;
        let block = decoder.decode_blocks(&mut *input, BlockDecodingStrategy::UptoBlocks(1));
        block.map_err(|_| corrupt())?;
        pour(decoder, buffer, sink)?;
    }
    Ok(())
}

fn corrupt() -> CountError {
    CountError::malformed("the compressed body is corrupt, cut short or followed by other data")
}
