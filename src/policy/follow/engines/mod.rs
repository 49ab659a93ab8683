//! How each engine is read.

mod elastic;
mod meilisearch;
mod qdrant;
mod typesense;

use futures_util::future::BoxFuture;

use super::api::{Api, Failure};
use super::names::Alias;
use super::reading::Reading;
use crate::search::Engine;

type Asking<'a, T> = BoxFuture<'a, Result<T, Failure>>;

pub(super) trait Reader: Send {
    fn state<'a>(&'a mut self, api: &'a Api) -> Asking<'a, Reading>;

    fn aliases<'a>(&'a mut self, api: &'a Api) -> Asking<'a, Vec<Alias>>;
}

pub(super) fn reader_of(engine: Engine) -> Option<Box<dyn Reader>> {
    Some(match engine {
        Engine::Elasticsearch => Box::new(elastic::Elastic::new(elastic::ELASTICSEARCH)),
        Engine::OpenSearch => Box::new(elastic::Elastic::new(elastic::OPENSEARCH)),
        Engine::Meilisearch => Box::<meilisearch::Meilisearch>::default(),
        Engine::Typesense => Box::new(typesense::Typesense),
        Engine::Qdrant => Box::<qdrant::Qdrant>::default(),
        Engine::Algolia => return None,
    })
}
