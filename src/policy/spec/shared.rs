//! A policy as a fleet shares it, and two edits of one policy as one.

use super::node::{Node, Value};
use super::syntax::Syntax;
use super::write::{self, Secrets};
use super::{Policy, PolicyError, read};

impl Policy {
    /// JSON with everything but `[store]`. It can hold API keys.
    pub(crate) fn to_shared_text(&self) -> String {
        let mut tree = tree_of(self);
        // A release that knows no bans can read a policy for as long as it has none.
        let is_left_out = |key: &str| key == "store" || (key == "bans" && self.bans.0.is_empty());
        tree.entries_mut().retain(|(key, _)| !is_left_out(key));
        serde_json::to_string(&tree).unwrap_or_default()
    }

    /// With the `[store]` of `own`.
    pub(crate) fn from_shared_text(text: &str, own: &Self) -> Result<Self, PolicyError> {
        let read = || {
            let mut tree = Syntax::Json.parse(text)?;
            *tree.slot(&["store"]) = own
                .store
                .as_ref()
                .map(|it| write::store(it, Secrets::Shown).into())
                .unwrap_or_default();
            read::policy(&tree)
        };
        read().map_err(|error| error.on_line(None))
    }

    /// `other`, with all that `edited` has changed of `base`. Where both changed a key, `edited` wins.
    pub(crate) fn merged(base: &Self, edited: &Self, other: &Self) -> Result<Self, PolicyError> {
        let [base, edited, other] = [base, edited, other].map(tree_of);
        read::policy(&merge(Some(&base), Some(&edited), Some(&other), 0).unwrap_or_default())
    }
}

fn tree_of(policy: &Policy) -> Node {
    let mut tree = write::policy(policy, Secrets::Shown).without_defaults();
    // These mean nothing by being there, so emptying one must not remove what others put in it.
    for group in ["response", "clients", "limits", "bans"] {
        tree.slot(&[group]).entries_mut();
    }
    tree
}

/// The keys of a limit or a section are merged, and what lies deeper is one value.
fn merge(
    base: Option<&Node>,
    edited: Option<&Node>,
    other: Option<&Node>,
    depth: usize,
) -> Option<Node> {
    if edited == base {
        return other.cloned();
    }
    let as_table = |node: Option<&Node>| node.is_some_and(|it| matches!(it.value, Value::Table(_)));
    if depth > 2 || ![base, edited, other].into_iter().all(as_table) {
        return edited.cloned();
    }
    let [base, edited, other] = [base?, edited?, other?].map(Node::by_key);
    let keys = std::collections::BTreeSet::from_iter(edited.keys().chain(other.keys()));
    let entries = keys.into_iter().filter_map(|key| {
        let [base, edited, other] = [&base, &edited, &other].map(|it| it.get(key).copied());
        Some(((*key).to_owned(), merge(base, edited, other, depth + 1)?))
    });
    Some(Value::Table(entries.collect()).into())
}
