use super::Endpoint::{self, Batch, Single};
use super::Method::{self, Delete, Get, Post, Put};
use super::Route;
use crate::request::query;
use crate::search::indexes::Indexes;
use crate::search::{Action, BodyKind};

pub(super) fn route<'a>(method: Method, segments: &[&'a str], query: &str) -> Route<'a> {
    match (method, segments) {
        (_, ["indexes", index, rest @ ..]) => {
            under_index(method, rest, query).on(Indexes::from_segment(index))
        }
        (Post, ["multi-search"]) => Batch(BodyKind::MeilisearchMultiSearch).on(Indexes::any()),
        (Post, ["chats", _, "chat", "completions"]) => Single(Action::Search).on(Indexes::any()),
        (Post, ["indexes" | "swap-indexes" | "export"]) => {
            Single(Action::Manage).on(Indexes::any())
        }
        _ => Endpoint::administrative(method).on(Indexes::default()),
    }
}

fn under_index(method: Method, rest: &[&str], query: &str) -> Endpoint {
    match (method, rest) {
        (Get | Post, ["search" | "facet-search" | "similar"])
        | (Get, ["documents", ..])
        | (Post, ["documents", "fetch"]) => Single(Action::Search),
        (Post | Put, ["documents"]) => Batch(BodyKind::MeilisearchDocuments {
            partial: method == Put,
            csv_delimiter: query::texts(query, "csvDelimiter")
                .last()
                .and_then(|value| value.bytes().next())
                .unwrap_or(b','),
        }),
        (Post, ["documents", "edit"]) => Single(Action::Update),
        (Post, ["documents", "delete-batch"]) => Batch(BodyKind::MeilisearchDeleteBatch),
        (Post, ["documents", "delete"]) | (Delete, ["documents", ..]) => Single(Action::Delete),
        (Post, ["fields"]) => Single(Action::Other),
        _ => Endpoint::administrative(method),
    }
}
