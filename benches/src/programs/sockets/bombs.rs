//! Bodies that are small as sent, and as much work as can be.

use std::io::Read;

use bytes::Bytes;
use flate2::Compression;
use flate2::read::{GzEncoder, ZlibEncoder};
use ruzstd::encoding::{CompressionLevel, compress_to_vec};

pub const ENCODINGS: [&str; 4] = ["gzip", "deflate", "br", "zstd"];

/// Just under the cap on a counted body.
const TEXT_BYTES: usize = 99 << 20;
const ZSTD_BLOCK: usize = 128 << 10;

/// One item for each of 4,090 indexes, whose names have this many bytes.
pub fn many_indexes(name_bytes: usize) -> String {
    let item = |n| format!("{{\"delete\":{{\"_index\":\"{n:x>name_bytes$}\"}}}}\n");
    (0..4_090).map(item).collect()
}

/// A cap stops the first. The others reach none, and are counted to their end.
pub fn expanding(encoding: &str) -> [Bytes; 3] {
    let fill = |text: &str| text.repeat(TEXT_BYTES / text.len());
    let blank_lines = match encoding {
        "zstd" => zstd_blank_lines(),
        _ => encode(encoding, &fill("\n")),
    };
    let [empty_items, spread] =
        ["{\"delete\":{}}\n", &many_indexes(1)].map(|it| encode(encoding, &fill(it)));
    [empty_items, blank_lines, spread]
}

pub fn encode(encoding: &str, text: &str) -> Bytes {
    let (text, mut bytes) = (text.as_bytes(), Vec::new());
    match encoding {
        "gzip" => GzEncoder::new(text, Compression::default()).read_to_end(&mut bytes),
        "deflate" => ZlibEncoder::new(text, Compression::default()).read_to_end(&mut bytes),
        "br" => brotli::CompressorReader::new(text, 1 << 16, 5, 24).read_to_end(&mut bytes),
        _ => return compress_to_vec(text, CompressionLevel::Fastest).into(),
    }
    .unwrap();
    bytes.into()
}

/// One frame with the largest window, of blocks that each repeat one byte.
fn zstd_blank_lines() -> Bytes {
    let (mut frame, blocks) = (
        vec![0x28, 0xB5, 0x2F, 0xFD, 0, 14 << 3],
        TEXT_BYTES / ZSTD_BLOCK,
    );
    for block in 1..=blocks {
        let header = ZSTD_BLOCK << 3 | 2 | usize::from(block == blocks);
        frame.extend(&header.to_le_bytes()[..3]);
        frame.push(b'\n');
    }
    frame.into()
}
