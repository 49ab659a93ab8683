//! Bulk, multi-search and batch bodies: no panic, and the same count however a body is split.

#![no_main]

#[allow(dead_code, unused_imports)]
#[path = "../../../src/search/mod.rs"]
mod search;

#[allow(dead_code)]
#[path = "../../../src/request"]
mod request {
    pub mod query;
}

use search::BodyCounter;
use search::Engine::{Algolia, Elasticsearch, Meilisearch, Qdrant, Typesense};

const JSON: &str = "application/json";
const ROUTES: [(search::Engine, &str, &str); 14] = [
    (Elasticsearch, "/a/_bulk", JSON),
    (Elasticsearch, "/_bulk", JSON),
    (Elasticsearch, "/a,b/_msearch", JSON),
    (Elasticsearch, "/_msearch", JSON),
    (Meilisearch, "/indexes/a/documents", JSON),
    (Meilisearch, "/indexes/a/documents", "application/x-ndjson"),
    (Meilisearch, "/indexes/a/documents", "text/csv"),
    (Meilisearch, "/multi-search", JSON),
    (Qdrant, "/collections/a/points/batch", JSON),
    (Qdrant, "/collections/a/points/query/batch", JSON),
    (Algolia, "/1/indexes/*/batch", JSON),
    (Algolia, "/1/indexes/*/queries", JSON),
    (Typesense, "/collections/a/documents/import", "text/plain"),
    (Typesense, "/multi_search", JSON),
];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [choice, split, body @ ..] = input else {
        return;
    };
    let (engine, path, content_type) = ROUTES[usize::from(choice & 15) % ROUTES.len()];
    let encoding = match choice >> 4 {
        15 => "gzip",
        14 => "deflate",
        13 => "br",
        12 => "zstd",
        _ => "identity",
    };
    let route = engine.route("POST", path, None);
    let count = |chunk_size: usize| {
        let (content_type, encoding) = (Some(content_type.as_bytes()), Some(encoding.as_bytes()));
        let mut counter =
            BodyCounter::new(route.body.unwrap(), &route, content_type, encoding, 1 << 18).unwrap();
        body.chunks(chunk_size)
            .try_for_each(|chunk| counter.push(chunk))
            .ok()?;
        counter.finish().ok()
    };
    let whole = count(usize::MAX);
    assert_eq!(whole, count(usize::from(split % 16) + 1));
    if let (Some(count), "identity") = (whole, encoding) {
        let bytes: u64 = count.tallies.iter().map(|tally| tally.bytes).sum();
        assert!(bytes == body.len() as u64 && count.operations > 0);
    }
});
