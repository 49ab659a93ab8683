mod elastic;
mod encodings;
mod json_and_csv;
mod reference;

use super::Tally;
use crate::search::{BodyCounter, CountError, Engine};

#[derive(Clone, Copy)]
struct Request {
    engine: Engine,
    method: &'static str,
    target: &'static str,
    content_type: &'static str,
    encoding: &'static str,
    max_bytes: u64,
}

const BULK: Request = post(Engine::Elasticsearch, "/url/_bulk");
const MSEARCH: Request = post(Engine::Elasticsearch, "/url/_msearch");

const fn post(engine: Engine, target: &'static str) -> Request {
    Request {
        engine,
        method: "POST",
        target,
        content_type: "application/json",
        encoding: "",
        max_bytes: u64::MAX,
    }
}

impl Request {
    fn counter(self) -> Result<BodyCounter, CountError> {
        let (path, query) = self.target.split_once('?').unwrap_or((self.target, ""));
        let route = self.engine.route(self.method, path, Some(query));
        let (content_type, encoding) = (self.content_type.as_bytes(), self.encoding.as_bytes());
        BodyCounter::new(
            route.body.unwrap(),
            &route,
            Some(content_type),
            Some(encoding),
            self.max_bytes,
        )
    }

    fn count_chunks<'a>(
        self,
        chunks: impl IntoIterator<Item = &'a [u8]>,
    ) -> Result<Vec<Tally>, CountError> {
        let (mut counter, chunks) = (self.counter()?, Vec::from_iter(chunks));
        let whole = counter
            .clone()
            .count_whole(&chunks, &|_| true, &mut |_| true);
        if !counter.is_encoded() {
            let streamed = chunks.iter().try_for_each(|chunk| counter.push(chunk));
            assert_eq!(streamed.and_then(|()| counter.finish()), whole);
        }
        whole.map(|count| count.tallies)
    }

    /// Checks that the body counts the same whole and a byte at a time.
    #[track_caller]
    fn count(self, body: impl AsRef<[u8]>) -> Result<Vec<Tally>, CountError> {
        let whole = self.count_chunks([body.as_ref()]);
        assert_eq!(whole, self.count_chunks(body.as_ref().chunks(1)));
        whole
    }

    /// `expected` reads `index Action operations, ...`.
    #[track_caller]
    fn assert_counts(self, body: &str, expected: &str) {
        let tallies = self.count(body).unwrap();
        let found: Vec<_> = tallies
            .iter()
            .map(|tally| format!("{} {:?} {}", tally.index, tally.action, tally.operations))
            .collect();
        assert_eq!(found.join(", "), expected, "{body}");
        assert_eq!(
            tallies.iter().map(|tally| tally.bytes).sum::<u64>(),
            body.len() as u64
        );
        let route = self
            .engine
            .route(self.method, self.target.split('?').next().unwrap(), None);
        let kind = route.body.unwrap();
        for tally in &tallies {
            assert!(kind.actions().contains(&tally.action));
            assert!(kind.names_indexes() || route.indexes.contains(&tally.index.as_str().into()));
        }
    }

    #[track_caller]
    fn assert_malformed(self, body: impl AsRef<[u8]>, expected: &str) {
        match self.count(body) {
            Err(CountError::Malformed(message)) => {
                assert!(
                    message.contains(expected) && !message.contains("secret"),
                    "{message}"
                );
            }
            other => panic!("expected {expected:?}, got {other:?}"),
        }
    }
}

#[test]
fn the_count_so_far_is_never_above_the_whole() {
    let bodies = [
        (
            BULK,
            "{\"delete\":{\"_index\":\"a\"}}\n{\"index\":{}}\n{}\n",
        ),
        (
            post(Engine::Meilisearch, "/indexes/a/documents"),
            "[{},{\"a\":[1,2]},{}]",
        ),
        (
            post(Engine::Typesense, "/collections/a/documents/import"),
            "{}\n\n{}\n",
        ),
        (
            post(Engine::Qdrant, "/collections/a/points/batch"),
            r#"{"operations":[{"delete":{"points":[1,2]}},{"upsert":{"points":[{}]}}]}"#,
        ),
    ];
    for (request, body) in bodies {
        let (whole, mut counter) = (request.count(body).unwrap(), request.counter().unwrap());
        assert_eq!(counter.so_far(), None);
        for byte in body.as_bytes().chunks(1) {
            counter.push(byte).unwrap();
            for part in counter.so_far().into_iter().flat_map(|count| count.tallies) {
                let is_same = |it: &&Tally| (&it.index, it.action) == (&part.index, part.action);
                let all = whole.iter().find(is_same).unwrap();
                assert!(
                    part.operations <= all.operations && part.bytes <= all.bytes,
                    "{body}"
                );
            }
        }
        let operations: u64 = whole.iter().map(|tally| tally.operations).sum();
        assert_eq!(counter.progress(), (operations, body.len() as u64));
    }
}
