//! Each engine's routes.

mod algolia;
mod elastic;
mod elastic_indexes;
mod meilisearch;
mod qdrant;
#[cfg(test)]
mod tests;
mod typesense;

use std::borrow::Cow;

use smallvec::SmallVec;

use super::indexes::Indexes;
use super::path::{splits_escaped_slash, under};
use super::{Action, BodyKind, Engine};

/// No route is told from another by a later segment.
const MAX_SEGMENTS: usize = 8;

/// What the head of a request says about it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Route<'a> {
    pub action: Action,
    /// Distinct names. One that contains `*` is a wildcard.
    pub indexes: SmallVec<[Cow<'a, str>; 2]>,
    /// Set where the body can hold several operations.
    pub body: Option<BodyKind>,
}

impl Engine {
    /// Classifies a request. `canonical_path` is one of the path's [`readings`](super::readings).
    pub(crate) fn route<'a>(
        self,
        method: &str,
        canonical_path: &'a str,
        query: Option<&'a str>,
    ) -> Route<'a> {
        let Some(method) = Method::parse(method) else {
            return Endpoint::Single(Action::Other).on(Indexes::default());
        };
        let segments: SmallVec<[&str; MAX_SEGMENTS]> = canonical_path
            .split('/')
            .filter(|segment| !segment.is_empty())
            .take(MAX_SEGMENTS)
            .collect();
        let query = query.unwrap_or_default();
        match self {
            Self::Elasticsearch => elastic::route(method, &segments, query),
            Self::OpenSearch => elastic::opensearch_route(method, &segments, query),
            Self::Meilisearch => meilisearch::route(method, &segments, query),
            Self::Qdrant => qdrant::route(method, &segments),
            Self::Algolia => algolia::route(method, &segments),
            Self::Typesense => typesense::route(method, &segments, query),
        }
    }

    /// The same for an engine whose routes start at `prefix`. A path outside that is none of them.
    pub(crate) fn route_under<'a>(
        self,
        prefix: &str,
        method: &str,
        canonical_path: &'a str,
        query: Option<&'a str>,
    ) -> Route<'a> {
        match under(prefix, canonical_path) {
            Some(path) => self.route(method, path, query),
            None => Endpoint::Single(Action::Other).on(Indexes::default()),
        }
    }

    /// Whether a path starts as the engine's own do. Elasticsearch takes almost any path for a
    /// document of an old version, which is no sign.
    pub(crate) fn knows(self, prefix: &str, canonical_path: &str) -> bool {
        let Some(path) = under(prefix, canonical_path) else {
            return false;
        };
        let mut segments = path.split('/').skip(1);
        let first_segments = match self {
            Self::Elasticsearch | Self::OpenSearch => {
                return path.len() <= 1 || segments.take(2).any(|it| it.starts_with('_'));
            }
            Self::Meilisearch => {
                "indexes multi-search tasks batches keys health stats version metrics"
            }
            Self::Qdrant => "collections aliases cluster healthz livez readyz metrics telemetry",
            Self::Algolia => "1 2",
            Self::Typesense => {
                "collections multi_search aliases keys analytics health stats.json metrics.json"
            }
        };
        let first = segments.next();
        first_segments.split(' ').any(|known| Some(known) == first)
    }

    /// Classifies a request under `reading`, one of the `readings` of `raw_path`.
    ///
    /// No engine splits a segment at `%2F`. A proxy on the way might, so such a reading still has a
    /// route of its own where the path as sent reaches no index that the engine could have.
    #[inline]
    pub(crate) fn route_of_reading<'a>(
        self,
        prefix: &str,
        method: &str,
        (raw_path, query): (&str, Option<&'a str>),
        readings: &'a [Cow<'a, str>],
        reading: &'a str,
    ) -> Route<'a> {
        if readings.len() > 1 && splits_escaped_slash(raw_path, reading) {
            let as_sent = self.route_under(prefix, method, &readings[0], query);
            let mut names = as_sent.indexes.iter();
            let allows_slash = matches!(self, Self::Algolia | Self::Typesense);
            if names.len() > 0 && (allows_slash || names.all(|name| !name.contains('/'))) {
                return as_sent;
            }
        }
        self.route_under(prefix, method, reading, query)
    }
}

/// The methods that can reach an index. `HEAD` is a `Get`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Method {
    Get,
    Post,
    Put,
    Patch,
    Delete,
}

impl Method {
    fn parse(method: &str) -> Option<Self> {
        [
            ("GET", Self::Get),
            ("POST", Self::Post),
            ("PUT", Self::Put),
            ("DELETE", Self::Delete),
            ("PATCH", Self::Patch),
            ("HEAD", Self::Get),
        ]
        .into_iter()
        .find_map(|(name, known)| method.eq_ignore_ascii_case(name).then_some(known))
    }
}

/// A route, less its indexes.
#[derive(Clone, Copy)]
enum Endpoint {
    Single(Action),
    Batch(BodyKind),
}

impl Endpoint {
    /// Any route that touches no documents.
    fn administrative(method: Method) -> Self {
        Self::Single(if method == Method::Get {
            Action::Other
        } else {
            Action::Manage
        })
    }

    fn on(self, indexes: Indexes<'_>) -> Route<'_> {
        let (action, body) = match self {
            Self::Single(action) => (action, None),
            Self::Batch(kind) => (kind.actions()[0], Some(kind)),
        };
        Route {
            action,
            indexes: indexes.into_names(),
            body,
        }
    }
}
