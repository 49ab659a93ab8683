use super::Action::{self, Delete, Manage, Search, Update, Write};

/// A body format that holds several operations.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BodyKind {
    ElasticBulk,
    /// As a bulk, but the server only adds documents, and chooses their index.
    ElasticMonitoringBulk,
    ElasticMultiSearch,
    /// A multi-search sent in the `source` parameter, out of the counter's sight.
    ElasticMultiSearchInUrl,
    /// JSON, NDJSON or CSV, by the content type.
    MeilisearchDocuments {
        partial: bool,
        csv_delimiter: u8,
    },
    MeilisearchDeleteBatch,
    MeilisearchMultiSearch,
    QdrantUpsert,
    /// A change to the payloads or vectors of listed points.
    QdrantUpdate,
    QdrantDelete,
    QdrantBatchUpdate,
    QdrantSearchBatch,
    AlgoliaBatch,
    AlgoliaMultiIndexBatch,
    AlgoliaMultiQuery,
    TypesenseImport {
        partial: bool,
    },
    TypesenseMultiSearch,
}

impl BodyKind {
    /// The actions that items of such a body can have. The first is the route's.
    pub(crate) fn actions(self) -> &'static [Action] {
        match self {
            Self::ElasticBulk | Self::QdrantBatchUpdate => &[Write, Update, Delete],
            Self::AlgoliaBatch | Self::AlgoliaMultiIndexBatch => &[Write, Update, Delete, Manage],
            Self::ElasticMonitoringBulk
            | Self::MeilisearchDocuments { partial: false, .. }
            | Self::QdrantUpsert
            | Self::TypesenseImport { partial: false } => &[Write],
            Self::MeilisearchDocuments { partial: true, .. }
            | Self::QdrantUpdate
            | Self::TypesenseImport { partial: true } => &[Update],
            Self::MeilisearchDeleteBatch | Self::QdrantDelete => &[Delete],
            Self::ElasticMultiSearch
            | Self::ElasticMultiSearchInUrl
            | Self::MeilisearchMultiSearch
            | Self::QdrantSearchBatch
            | Self::AlgoliaMultiQuery
            | Self::TypesenseMultiSearch => &[Search],
        }
    }

    /// Whether some versions take the URL's index even for an item that names another.
    pub(crate) fn url_may_override_items(self) -> bool {
        self == Self::TypesenseMultiSearch
    }

    /// Whether items can bring an API key, which the server takes over the request's.
    pub(crate) fn names_keys(self) -> bool {
        self == Self::TypesenseMultiSearch
    }

    /// Whether items can name other indexes than the URL does.
    pub(crate) fn names_indexes(self) -> bool {
        matches!(
            self,
            Self::ElasticBulk
                | Self::ElasticMultiSearch
                | Self::ElasticMultiSearchInUrl
                | Self::MeilisearchMultiSearch
                | Self::AlgoliaMultiIndexBatch
                | Self::AlgoliaMultiQuery
                | Self::TypesenseMultiSearch
        )
    }
}
