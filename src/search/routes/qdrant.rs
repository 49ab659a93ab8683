use super::Endpoint::{self, Batch, Single};
use super::Method::{self, Get, Post, Put};
use super::Route;
use crate::search::indexes::Indexes;
use crate::search::{Action, BodyKind};

pub(super) fn route<'a>(method: Method, segments: &[&'a str]) -> Route<'a> {
    match (method, segments) {
        (Post, ["collections", "aliases"]) => Single(Action::Manage).on(Indexes::any()),
        (_, ["collections", collection, rest @ ..]) => {
            under_collection(method, rest).on(Indexes::from_segment(collection))
        }
        _ => Endpoint::administrative(method).on(Indexes::default()),
    }
}

fn under_collection(method: Method, rest: &[&str]) -> Endpoint {
    match (method, rest) {
        (Put, ["points"]) => Batch(BodyKind::QdrantUpsert),
        (Post, ["points", "delete"]) => Batch(BodyKind::QdrantDelete),
        (Post, ["points", "batch"]) => Batch(BodyKind::QdrantBatchUpdate),
        (Post | Put, ["points", "payload" | "vectors", ..]) => Batch(BodyKind::QdrantUpdate),
        (
            Post,
            [
                "points",
                "search" | "query" | "recommend" | "discover",
                "batch",
            ],
        ) => Batch(BodyKind::QdrantSearchBatch),
        (Get | Post, ["points", ..] | ["facet"] | ["shards", _, "points", ..]) => {
            Single(Action::Search)
        }
        _ => Endpoint::administrative(method),
    }
}
