use std::cell::Cell;
use std::io::Read;

use flate2::Compression;
use flate2::read::{DeflateEncoder, GzEncoder, ZlibEncoder};

use super::{BULK, Request};
use crate::search::CountError;

const GZIP: Request = Request {
    encoding: "gzip",
    ..BULK
};

fn read_all(mut encoder: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    encoder.read_to_end(&mut bytes).unwrap();
    bytes
}

fn gzip(body: &[u8]) -> Vec<u8> {
    read_all(GzEncoder::new(body, Compression::fast()))
}

fn each_encoding(body: &[u8]) -> [(Request, Vec<u8>); 4] {
    let (first, second) = body.split_at(body.len() / 3);
    let deflate = Request {
        encoding: " Deflate",
        ..BULK
    };
    [
        (GZIP, gzip(body)),
        (GZIP, [gzip(first), gzip(b""), gzip(second)].concat()),
        (
            deflate,
            read_all(ZlibEncoder::new(body, Compression::fast())),
        ),
        (
            deflate,
            read_all(DeflateEncoder::new(body, Compression::fast())),
        ),
    ]
}

fn deletes() -> Vec<u8> {
    b"{\"delete\":{\"_index\":\"a\"}}\n".repeat(4000)
}

#[test]
fn a_compressed_body_counts_like_the_plain_one() {
    let plain = BULK.count(deletes()).unwrap();
    for (request, wire) in each_encoding(&deletes()) {
        assert_eq!(request.count(wire).unwrap(), plain);
        request.assert_counts("", "url Write 1");
    }
}

#[test]
fn the_cap_is_exact_for_decoded_and_wire_bytes() {
    let length = deletes().len() as u64;
    for (request, wire) in each_encoding(&deletes())
        .into_iter()
        .chain([(BULK, deletes())])
    {
        assert!(
            Request {
                max_bytes: length,
                ..request
            }
            .count(&wire)
            .is_ok()
        );
        assert_eq!(
            Request {
                max_bytes: length - 1,
                ..request
            }
            .count(&wire),
            Err(CountError::TooLarge)
        );
    }
    assert_eq!(
        Request {
            max_bytes: 100,
            ..GZIP
        }
        .count(gzip(b"").repeat(10)),
        Err(CountError::TooLarge)
    );
}

#[test]
fn decoding_stops_when_no_more_may_be_spent_also_if_it_gives_no_text() {
    let blank_lines = each_encoding(&vec![b'\n'; 4 << 20]);
    for (request, wire) in blank_lines
        .into_iter()
        .chain([(GZIP, gzip(b"").repeat(60_000))])
    {
        let spent = Cell::new(0);
        let may_spend = |bytes| spent.replace(spent.get() + bytes) + bytes <= 100_000;
        let count = request
            .counter()
            .unwrap()
            .count_whole(&[wire], &may_spend, &mut |_| true);
        assert_eq!(count, Err(CountError::Stopped));
        assert!(spent.get() < 140_000, "{spent:?}");
    }
}

#[test]
fn damaged_streams_are_refused() {
    for (request, wire) in each_encoding(b"{\"delete\":{}}\n") {
        request.assert_malformed(&wire[..wire.len() - 1], "cut short");
        request.assert_malformed([&wire[..], b"secret"].concat(), "other data");
    }
    GZIP.assert_malformed("{\"delete\":{}}\n", "corrupt");
}

#[test]
fn endless_gzip_members_are_refused() {
    let result = GZIP.count_chunks([&gzip(b"").repeat(65_537)[..]]);
    assert!(matches!(result, Err(CountError::Malformed(message)) if message.contains("members")));
}

#[test]
fn other_encodings_are_refused_with_advice() {
    for encoding in ["compress", "gzip, gzip", "secret"] {
        Request { encoding, ..BULK }
            .assert_malformed("", "send gzip, deflate, br, zstd or no encoding");
    }
    Request {
        encoding: "deflate",
        ..BULK
    }
    .assert_malformed(b"\x08\x1d", "ambiguous");
}
