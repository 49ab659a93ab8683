use super::first_reading;

/// A search engine whose routes a policy can read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Engine {
    /// Elasticsearch, including the routes with a mapping type of version 7.
    Elasticsearch,
    /// OpenSearch, including the searches of its SQL, PPL and asynchronous search plugins.
    OpenSearch,
    /// Meilisearch.
    Meilisearch,
    /// Qdrant's REST API. Its collections count as indexes.
    Qdrant,
    /// Algolia's Search and Recommend APIs.
    Algolia,
    /// Typesense. Its collections count as indexes.
    Typesense,
}

/// What a request does to a search engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Action {
    /// Searches, counts or fetches documents, by any method.
    Search,
    /// Adds or replaces documents.
    Write,
    /// Changes parts of documents.
    Update,
    /// Deletes documents.
    Delete,
    /// Changes anything else: indexes, settings, keys, the cluster.
    Manage,
    /// Reads anything else: health, statistics, settings, tasks.
    Other,
}

impl Action {
    /// Whether it changes documents.
    pub(crate) fn is_write(self) -> bool {
        matches!(self, Self::Write | Self::Update | Self::Delete)
    }
}

impl Engine {
    /// The action of a request, from its method and its path as sent, with any query.
    ///
    /// A batch that can mix actions, such as `_bulk`, is a [`Write`](Action::Write).
    pub fn action(self, method: &str, path: &str) -> Action {
        let (path, query) = path.split_once('?').unwrap_or((path, ""));
        self.route(method, &first_reading(path), Some(query)).action
    }
}
