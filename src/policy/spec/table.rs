//! Builds one table of the untyped tree, and marks the values that are defaults.

use super::node::{Node, Value};
use super::quantity::{Unit, rate_text, size_text};
use crate::Quota;

#[derive(Default)]
pub(super) struct Table(pub Vec<(String, Node)>);

impl Table {
    pub(super) fn optional(mut self, key: &str, value: Option<impl Into<Node>>) -> Self {
        self.0
            .extend(value.map(|value| (key.to_owned(), value.into())));
        self
    }

    pub(super) fn or_default<T: PartialEq, N: Into<Node>>(
        self,
        key: &str,
        value: T,
        default: T,
        spell: impl Fn(T) -> N,
    ) -> Self {
        let is_default = value == default;
        self.optional(
            key,
            Some(Node {
                is_default,
                ..spell(value).into()
            }),
        )
    }

    /// A table that means nothing by merely being there.
    pub(super) fn group(self, key: &str, table: Table) -> Self {
        let is_default = table.0.iter().all(|(_, node)| node.is_default);
        self.optional(
            key,
            Some(Node {
                is_default,
                ..table.into()
            }),
        )
    }

    pub(super) fn one_or_list(
        self,
        key: &str,
        values: impl Iterator<Item = impl Into<Node>>,
    ) -> Self {
        let mut values: Vec<Node> = values.map(Into::into).collect();
        let node = if values.len() > 1 {
            Some(Node::list(values))
        } else {
            values.pop()
        };
        self.optional(key, node)
    }

    pub(super) fn quota(
        self,
        rate_key: &str,
        burst_key: &str,
        quota: Option<Quota>,
        unit: Unit,
    ) -> Self {
        let Some(quota) = quota else { return self };
        self.optional(rate_key, Some(rate_text(quota, unit)))
            .or_default(
                burst_key,
                quota.max_burst(),
                quota.tokens(),
                |burst| match unit {
                    Unit::Count => Node::from(burst),
                    Unit::Bytes => Node::from(size_text(burst)),
                },
            )
    }

    pub(super) fn unless_empty(self) -> Option<Self> {
        (!self.0.is_empty()).then_some(self)
    }
}

impl From<Table> for Node {
    fn from(table: Table) -> Self {
        Value::Table(table.0).into()
    }
}
