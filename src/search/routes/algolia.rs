use super::Endpoint::{self, Batch, Single};
use super::Method::{self, Delete, Get, Post, Put};
use super::Route;
use crate::search::indexes::Indexes;
use crate::search::{Action, BodyKind};

pub(super) fn route<'a>(method: Method, segments: &[&'a str]) -> Route<'a> {
    match (method, segments) {
        (
            Post,
            [
                "1",
                "indexes",
                "*",
                "queries" | "objects" | "recommendations",
            ],
        ) => Batch(BodyKind::AlgoliaMultiQuery).on(Indexes::any()),
        (Post, ["1", "indexes", "*", "batch"]) => {
            Batch(BodyKind::AlgoliaMultiIndexBatch).on(Indexes::any())
        }
        (_, ["1", "indexes", index, rest @ ..]) => {
            under_index(method, rest).on(Indexes::from_segment(index))
        }
        // A composition's indexes are in its stored definition.
        (
            Post,
            ["1", "compositions", _, "run"] | ["1", "compositions", _, "facets", _, "query"],
        ) => Single(Action::Search).on(Indexes::any()),
        (Post, ["1", "push", index]) => Single(Action::Write).on(Indexes::from_segment(index)),
        (Post, ["2", "tasks", _, "push"]) => Single(Action::Write).on(Indexes::any()),
        (Post, ["1", .., "search"]) => Single(Action::Other).on(Indexes::default()),
        _ => Endpoint::administrative(method).on(Indexes::default()),
    }
}

fn under_index(method: Method, rest: &[&str]) -> Endpoint {
    match (method, rest) {
        (Post, ["batch"]) => Batch(BodyKind::AlgoliaBatch),
        (Post, ["query" | "browse"] | ["facets", _, "query"]) => Single(Action::Search),
        (Post, ["clear" | "deleteByQuery"]) => Single(Action::Delete),
        (Post, [_, "partial"]) => Single(Action::Update),
        (Post, [.., "rules" | "synonyms", "search"]) => Single(Action::Other),
        (_, ["settings"]) => Endpoint::administrative(method),
        (Get, [] | [_]) => Single(Action::Search),
        (Post, []) | (Put, [_]) => Single(Action::Write),
        (Delete, [_]) => Single(Action::Delete),
        _ => Endpoint::administrative(method),
    }
}
