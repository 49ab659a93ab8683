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
        let mut counter = self.counter()?;
        chunks
            .into_iter()
            .try_for_each(|chunk| counter.push(chunk))?;
        counter.finish().map(|count| count.tallies)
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
fn a_failure_outlasts_further_chunks_and_threads() {
    let mut counter = BULK.counter().unwrap();
    let failure = counter.push(b"nonsense\n").unwrap_err();
    assert_eq!(counter.push(b"{\"delete\":{}}\n"), Err(failure.clone()));
    assert_eq!(
        std::thread::spawn(|| counter.finish().map(|count| count.tallies))
            .join()
            .unwrap(),
        Err(failure)
    );
}
