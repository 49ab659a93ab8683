//! Undoes a content encoding, a buffer at a time.

use std::io::Write;

use flate2::write::GzDecoder;
use flate2::{Decompress, FlushDecompress, Status};

use super::{CountError, decode_whole};

/// Each member needs a fresh decoder, which costs far more than the 20 bytes of an empty one.
pub(super) const MAX_MEMBERS: u32 = 65_536;
pub(super) const BUFFER_BYTES: usize = 32 * 1024;

pub(super) type Sink<'a> = dyn FnMut(&[u8]) -> Result<(), CountError> + 'a;

/// A compressed variant is `None` or empty until the first byte: an empty body needs no decoding.
pub(super) enum Decoder {
    Identity,
    Gzip(Option<Box<Gzip>>),
    Deflate(Option<Deflate>),
    Brotli(Vec<u8>),
    Zstd(Vec<u8>),
}

impl Decoder {
    pub(super) fn new(content_encoding: &[u8]) -> Result<Self, CountError> {
        match &*content_encoding.trim_ascii().to_ascii_lowercase() {
            b"" | b"identity" => Ok(Self::Identity),
            b"gzip" | b"x-gzip" => Ok(Self::Gzip(None)),
            b"deflate" | b"x-deflate" => Ok(Self::Deflate(None)),
            b"br" => Ok(Self::Brotli(Vec::new())),
            b"zstd" => Ok(Self::Zstd(Vec::new())),
            _ => Err(CountError::malformed(
                "a body in this Content-Encoding cannot be counted; send gzip, deflate, br, zstd or no encoding",
            )),
        }
    }

    pub(super) fn push(&mut self, chunk: &[u8], sink: &mut Sink<'_>) -> Result<(), CountError> {
        let Some(&first_byte) = chunk.first() else {
            return Ok(());
        };
        match self {
            Self::Identity => sink(chunk),
            Self::Gzip(gzip) => gzip.get_or_insert_with(Gzip::new).push(chunk, sink),
            Self::Deflate(Some(deflate)) => deflate.push(chunk, sink),
            Self::Deflate(unstarted) => unstarted
                .insert(Deflate::new(first_byte)?)
                .push(chunk, sink),
            Self::Brotli(kept) | Self::Zstd(kept) => {
                kept.extend_from_slice(chunk);
                Ok(())
            }
        }
    }

    pub(super) fn finish(self, sink: &mut Sink<'_>) -> Result<(), CountError> {
        match self {
            Self::Gzip(Some(mut gzip)) => gzip.finish_member(sink),
            Self::Deflate(Some(deflate)) if !deflate.ended => Err(corrupt()),
            Self::Brotli(body) if !body.is_empty() => decode_whole::brotli(&body, sink),
            Self::Zstd(body) if !body.is_empty() => decode_whole::zstd(&body, sink),
            _ => Ok(()),
        }
    }
}

pub(super) struct Gzip {
    member: GzDecoder<Vec<u8>>,
    members: u32,
}

impl Gzip {
    fn new() -> Box<Self> {
        Box::new(Self {
            member: GzDecoder::new(Vec::new()),
            members: 1,
        })
    }

    fn push(&mut self, mut input: &[u8], sink: &mut Sink<'_>) -> Result<(), CountError> {
        while !input.is_empty() {
            // One `write` yields at most one internal buffer, however well the input compresses.
            let used = self.member.write(input).map_err(|_| corrupt())?;
            self.drain(sink)?;
            input = &input[used..];
            if used == 0 {
                self.finish_member(sink)?;
                if self.members == MAX_MEMBERS {
                    return Err(CountError::malformed(
                        "the body has more than 65536 gzip members; compress it as one",
                    ));
                }
                self.members += 1;
                self.member = GzDecoder::new(Vec::new());
            }
        }
        Ok(())
    }

    fn finish_member(&mut self, sink: &mut Sink<'_>) -> Result<(), CountError> {
        self.member.try_finish().map_err(|_| corrupt())?;
        self.drain(sink)
    }

    fn drain(&mut self, sink: &mut Sink<'_>) -> Result<(), CountError> {
        let output = self.member.get_mut();
        sink(output)?;
        output.clear();
        Ok(())
    }
}

pub(super) struct Deflate {
    stream: Decompress,
    output: Vec<u8>,
    ended: bool,
}

impl Deflate {
    fn new(first_byte: u8) -> Result<Self, CountError> {
        let zlib = first_byte == 0x78;
        // Some servers take a zlib header with a smaller window for raw data, and one stream can
        // be valid both ways with different contents.
        if !zlib && first_byte & 0x0F == 0x08 {
            return Err(CountError::malformed(
                "the deflate header is ambiguous; send gzip, or zlib with the default window",
            ));
        }
        Ok(Self {
            stream: Decompress::new(zlib),
            output: vec![0; BUFFER_BYTES],
            ended: false,
        })
    }

    fn push(&mut self, mut input: &[u8], sink: &mut Sink<'_>) -> Result<(), CountError> {
        while !self.ended {
            let (read, written) = (self.stream.total_in(), self.stream.total_out());
            let status = self
                .stream
                .decompress(input, &mut self.output, FlushDecompress::None)
                .map_err(|_| corrupt())?;
            let used = (self.stream.total_in() - read) as usize;
            let produced = (self.stream.total_out() - written) as usize;
            sink(&self.output[..produced])?;
            input = &input[used..];
            self.ended = status == Status::StreamEnd;
            if used == 0 && produced == 0 {
                break;
            }
        }
        if input.is_empty() {
            Ok(())
        } else {
            Err(corrupt())
        }
    }
}

pub(super) fn corrupt() -> CountError {
    CountError::malformed("the compressed body is corrupt, cut short or followed by other data")
}
