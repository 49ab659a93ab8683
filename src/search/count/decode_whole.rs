//! Undoes Brotli and Zstandard, once the whole body is there.
//!
//! A few bytes of either can ask for a window of many megabytes. Decoded as they came, each stalled
//! upload would hold one. This way only a running thread does.

use std::io::Read;

use brotli_decompressor::{BrotliDecompressStream, BrotliResult, BrotliState, StandardAlloc};
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use super::CountError;
use super::decode::{BUFFER_BYTES, MAX_MEMBERS, Sink, corrupt};

/// As large as Brotli's largest, and twice what RFC 9659 lets a sender use.
const MAX_ZSTD_WINDOW_BYTES: u64 = 16 << 20;

pub(super) fn brotli(input: &[u8], sink: &mut Sink<'_>) -> Result<(), CountError> {
    let heap = StandardAlloc::default();
    // Strict leaves out the extension for windows of up to 1 GiB.
    let mut state = BrotliState::new_strict(heap, heap, heap);
    let mut output = vec![0; BUFFER_BYTES];
    let (mut unread, mut read, mut total) = (input.len(), 0, 0);
    loop {
        let (mut room, mut produced) = (output.len(), 0);
        let result = BrotliDecompressStream(
            &mut unread,
            &mut read,
            input,
            &mut room,
            &mut produced,
            &mut output,
            &mut total,
            &mut state,
        );
        sink(&output[..produced])?;
        match result {
            BrotliResult::NeedsMoreOutput => {}
            BrotliResult::ResultSuccess if unread == 0 => return Ok(()),
            _ => return Err(corrupt()),
        }
    }
}

pub(super) fn zstd(mut input: &[u8], sink: &mut Sink<'_>) -> Result<(), CountError> {
    let mut decoder = FrameDecoder::new();
    decoder.set_max_window_size(MAX_ZSTD_WINDOW_BYTES);
    let mut output = vec![0; BUFFER_BYTES];
    for _ in 0..MAX_MEMBERS {
        match decoder.reset(&mut input) {
            Ok(()) => zstd_frame(&mut decoder, &mut input, &mut output, sink)?,
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => input = input.get(length as usize..).ok_or_else(corrupt)?,
            Err(FrameDecoderError::WindowSizeTooBig { .. }) => {
                return Err(CountError::malformed(
                    "the zstd window is over 16 MiB; compress at level 19 or lower",
                ));
            }
            Err(_) => return Err(corrupt()),
        }
        if input.is_empty() {
            return Ok(());
        }
    }
    Err(CountError::malformed(
        "the body has more than 65536 zstd frames; compress it as one",
    ))
}

fn zstd_frame(
    decoder: &mut FrameDecoder,
    input: &mut &[u8],
    output: &mut [u8],
    sink: &mut Sink<'_>,
) -> Result<(), CountError> {
    while !decoder.is_finished() {
        decoder
            .decode_blocks(&mut *input, BlockDecodingStrategy::UptoBlocks(1))
            .map_err(|_| corrupt())?;
        while let produced @ 1.. = decoder.read(output).map_err(|_| corrupt())? {
            sink(&output[..produced])?;
        }
    }
    Ok(())
}
