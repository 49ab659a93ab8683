use std::borrow::Cow;

use super::Endpoint::{self, Batch, Single};
use super::Method::{self, Delete, Get, Patch, Post, Put};
use super::Route;
use crate::request::query;
use crate::search::indexes::Indexes;
use crate::search::{Action, BodyKind};

pub(super) fn route<'a>(method: Method, segments: &[&'a str], query: &'a str) -> Route<'a> {
    match (method, segments) {
        (_, ["collections", collection, rest @ ..]) => {
            let mut indexes = Indexes::from_segment(collection);
            // The server reads a path as it does a form, but `%2B` is by now a `+` too.
            if collection.contains('+') {
                indexes.add(indexes.names()[0].replace('+', " ").into());
            }
            // In some versions the parameter overrides the path.
            collection_parameter(query).for_each(|name| indexes.add(name));
            under_collection(method, rest, query).on(indexes)
        }
        (Post, ["multi_search"]) => {
            let mut indexes = Indexes::default();
            collection_parameter(query).for_each(|name| indexes.add(name));
            Batch(BodyKind::TypesenseMultiSearch).on(indexes.or_any())
        }
        // Search pages send these, so a tight limit on `manage` must not catch them.
        (Post, ["analytics", "events"]) => Single(Action::Other).on(Indexes::default()),
        (Post, ["collections"]) | (Put | Delete, ["aliases", _]) => {
            Single(Action::Manage).on(Indexes::any())
        }
        _ => Endpoint::administrative(method).on(Indexes::default()),
    }
}

fn collection_parameter(query: &str) -> impl Iterator<Item = Cow<'_, str>> {
    query::texts(query, "collection")
}

fn under_collection(method: Method, rest: &[&str], query: &str) -> Endpoint {
    match (method, rest) {
        (Get, ["documents", ..]) => Single(Action::Search),
        (Post, ["documents", "import"]) => Batch(BodyKind::TypesenseImport {
            partial: is_partial(query),
        }),
        (Post, ["documents"]) if !is_partial(query) => Single(Action::Write),
        (Post, ["documents"]) | (Patch, ["documents", ..]) => Single(Action::Update),
        (Delete, ["documents", ..]) => Single(Action::Delete),
        _ => Endpoint::administrative(method),
    }
}

/// The server takes the last `action`, and does not decode the names of parameters.
fn is_partial(query: &str) -> bool {
    let last = query::parameters(query).rfind(|it| it.name == "action");
    last.is_some_and(|it| matches!(&*query::decode(it.value), b"update" | b"emplace"))
}
