//! Bulk, multi-search and batch bodies: no panic, the same count however a body is split, and no
//! more time or memory than the manual says.

#![no_main]

#[allow(dead_code, unused_imports)]
#[path = "../../../src/search/mod.rs"]
mod search;

#[allow(dead_code)]
#[path = "../../../src/request"]
mod request {
    pub mod query;
}

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use search::BodyCounter;
use search::Engine::{Algolia, Elasticsearch, Meilisearch, Qdrant, Typesense};

const MAX_TEXT: u64 = 1 << 20;
/// For one count. The instrumented build is about ten times slower than a real one.
const MAX_TIME: Duration = Duration::from_millis(1_500);

static HEAP: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);

struct Counting;

// SAFETY: every call goes to `System` unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        PEAK.fetch_max(
            HEAP.fetch_add(layout.size(), Relaxed) + layout.size(),
            Relaxed,
        );
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HEAP.fetch_sub(layout.size(), Relaxed);
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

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
    let (content_type, header) = (Some(content_type.as_bytes()), Some(encoding.as_bytes()));
    let mut counter =
        BodyCounter::new(route.body.unwrap(), &route, content_type, header, MAX_TEXT).unwrap();
    let count = |chunks: &[&[u8]]| {
        counter
            .clone()
            .count_whole(chunks, &|_| true, &mut |_| true)
            .ok()
    };

    let (start, before) = (Instant::now(), HEAP.load(Relaxed));
    PEAK.store(before, Relaxed);
    let whole = count(&[body]);
    let (took, held) = (start.elapsed(), PEAK.load(Relaxed) - before);
    assert!(
        took <= MAX_TIME && held as u64 <= counter.max_held_bytes(),
        "{took:?}, {held} bytes"
    );

    let chunks = Vec::from_iter(body.chunks(usize::from(split % 16) + 1));
    assert_eq!(whole, count(&chunks));
    if let (Some(whole), "identity") = (whole, encoding) {
        let bytes: u64 = whole.tallies.iter().map(|tally| tally.bytes).sum();
        assert!(bytes == body.len() as u64 && whole.operations > 0);
        for chunk in chunks {
            counter.push(chunk).unwrap();
            assert!(counter.progress().0 <= whole.operations);
        }
        assert_eq!(counter.finish(), Ok(whole));
    }
});
