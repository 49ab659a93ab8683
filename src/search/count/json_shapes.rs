//! Where the operations are in each JSON batch format.

use self::Shape::{ActionName, ApiKey, Ignored, IndexName, Item, List, Object, Operation};
use crate::search::Action;

/// What a value means for the count.
pub(super) enum Shape {
    Ignored,
    /// Any value, which is one operation.
    Operation,
    /// A list of operations, or a lone one.
    Documents,
    List(&'static Shape),
    Object(Fields),
    /// An object whose operations, at least one, share an index and an action.
    Item(Option<Action>, Fields),
    /// Sets the index of its item.
    IndexName,
    /// Sets the API key of its item.
    ApiKey,
    /// Sets the action of its item.
    ActionName(fn(&str) -> Action),
}

/// Keys that are not listed are ignored, unless [`OTHER_KEYS`] is.
pub(super) type Fields = &'static [(&'static str, Shape)];

const OTHER_KEYS: &str = "*";

pub(super) fn field(fields: Fields, key: Option<&str>) -> &'static Shape {
    fields
        .iter()
        .find(|(name, _)| Some(*name) == key || *name == OTHER_KEYS)
        .map_or(&Ignored, |(_, shape)| shape)
}

pub(super) const OPERATIONS: Shape = List(&Operation);

pub(super) const MEILISEARCH_QUERIES: Shape =
    Object(&[("queries", List(&Item(None, &[("indexUid", IndexName)])))]);

const POINTS: Fields = &[
    ("points", OPERATIONS),
    ("batch", Object(&[("ids", OPERATIONS)])),
];

pub(super) const QDRANT_POINTS: Shape = Object(POINTS);

pub(super) const QDRANT_OPERATIONS: Shape = Object(&[(
    "operations",
    List(&Object(&[
        ("upsert", Item(Some(Action::Write), POINTS)),
        ("delete", Item(Some(Action::Delete), POINTS)),
        (OTHER_KEYS, Item(Some(Action::Update), POINTS)),
    ])),
)]);

pub(super) const QDRANT_SEARCHES: Shape = Object(&[("searches", OPERATIONS)]);

pub(super) const ALGOLIA_BATCH: Shape = Object(&[(
    "requests",
    List(&Item(None, &[("action", ActionName(algolia_action))])),
)]);

pub(super) const ALGOLIA_MULTI_INDEX_BATCH: Shape = Object(&[(
    "requests",
    List(&Item(
        None,
        &[
            ("action", ActionName(algolia_action)),
            ("indexName", IndexName),
        ],
    )),
)]);

pub(super) const ALGOLIA_QUERIES: Shape =
    Object(&[("requests", List(&Item(None, &[("indexName", IndexName)])))]);

pub(super) const TYPESENSE_SEARCHES: Shape = Object(&[(
    "searches",
    List(&Item(
        None,
        &[("collection", IndexName), ("x-typesense-api-key", ApiKey)],
    )),
)]);

fn algolia_action(name: &str) -> Action {
    match name {
        "partialUpdateObject" | "partialUpdateObjectNoCreate" => Action::Update,
        "deleteObject" | "clear" => Action::Delete,
        // This one deletes the index.
        "delete" => Action::Manage,
        _ => Action::Write,
    }
}
