use std::collections::BTreeMap;

use crate::Criticality;
use crate::search::Action;

/// What the application knows of a request. It overrides what the engine's routes say.
///
/// ```
/// use tower_weir::policy::{Action, Policy, PolicyLayer, RequestInfo};
///
/// let layer = PolicyLayer::new(Policy::default())?.describe(|head| {
///     let info = RequestInfo::new().tag("plan", head.header("x-plan").unwrap_or("free"));
///     match head.path() {
///         "/suggest" => info.action(Action::Search).indexes(["products"]),
///         _ => info,
///     }
/// });
/// assert!(layer.handle().stats().limits.is_empty());
/// # Ok::<(), tower_weir::policy::PolicyError>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct RequestInfo {
    pub(super) action: Option<Action>,
    pub(super) indexes: Option<Vec<String>>,
    pub(super) operations: Option<u64>,
    pub(super) criticality: Option<Criticality>,
    pub(super) tags: BTreeMap<String, String>,
}

impl RequestInfo {
    /// Nothing yet.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// What the request does.
    #[must_use]
    pub fn action(mut self, action: Action) -> Self {
        self.action = Some(action);
        self
    }

    /// The indexes that it reaches. A name with `*` in it is a wildcard.
    #[must_use]
    pub fn indexes(mut self, indexes: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.indexes = Some(indexes.into_iter().map(Into::into).collect());
        self
    }

    /// How many operations it holds. With this set, its body is never read to be counted.
    #[must_use]
    pub fn operations(mut self, operations: u64) -> Self {
        self.operations = Some(operations);
        self
    }

    /// How much it matters wherever it waits, whatever the policy's limits say.
    #[must_use]
    pub fn criticality(mut self, criticality: Criticality) -> Self {
        self.criticality = Some(criticality);
        self
    }

    /// A tag, for `match.tags.NAME` and `per = "tag:NAME"`.
    #[must_use]
    pub fn tag(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.tags.insert(name.into(), value.into());
        self
    }
}
