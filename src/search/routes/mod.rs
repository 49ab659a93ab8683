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
use super::path::splits_escaped_slash;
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

    /// Classifies a request under `reading`, one of the `readings` of `raw_path`.
    ///
    /// No engine splits a segment at `%2F`. A proxy on the way might, so such a reading still has a
    /// route of its own where the path as sent reaches no index that the engine could have.
    #[inline]
    pub(crate) fn route_of_reading<'a>(
        self,
        method: &str,
        (raw_path, query): (&str, Option<&'a str>),
        readings: &'a [Cow<'a, str>],
        reading: &'a str,
    ) -> Route<'a> {
        if readings.len() > 1 && splits_escaped_slash(raw_path, reading) {
            let as_sent = self.route(method, &readings[0], query);
            let mut names = as_sent.indexes.iter();
            let allows_slash = matches!(self, Self::Algolia | Self::Typesense);
            if names.len() > 0 && (allows_slash || names.all(|name| !name.contains('/'))) {
                return as_sent;
            }
        }
        self.route(method, reading, query)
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
