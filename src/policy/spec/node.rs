//! The untyped tree between a policy's text and its values.

/// A value and what is known of its origin. It has no `Debug`, since it can hold secrets.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Node {
    pub(super) value: Value,
    pub(super) line: Option<usize>,
    /// Set on writing, where leaving the key out would mean the same.
    pub(super) is_default: bool,
}

#[derive(Clone, Default, PartialEq)]
pub(super) enum Value {
    #[default]
    Null,
    Bool(bool),
    Integer(i128),
    Float(f64),
    Text(String),
    List(Vec<Node>),
    /// In the order written, duplicates included.
    Table(Vec<(String, Node)>),
}

impl Node {
    pub(super) fn table() -> Self {
        Value::Table(Vec::new()).into()
    }

    pub(super) fn list(items: impl IntoIterator<Item = impl Into<Node>>) -> Self {
        Value::List(items.into_iter().map(Into::into).collect()).into()
    }

    /// Empty unless this is a table.
    pub(super) fn entries(&self) -> &[(String, Node)] {
        match &self.value {
            Value::Table(entries) => entries,
            _ => &[],
        }
    }

    pub(super) fn get(&self, key: &str) -> Option<&Node> {
        self.entries()
            .iter()
            .find(|(own, _)| own == key)
            .map(|(_, node)| node)
    }

    pub(super) fn by_key(&self) -> std::collections::HashMap<&str, &Node> {
        let entries = self.entries().iter();
        entries.map(|(key, node)| (key.as_str(), node)).collect()
    }

    /// Makes this a table if it is not one.
    pub(super) fn entries_mut(&mut self) -> &mut Vec<(String, Node)> {
        if !matches!(self.value, Value::Table(_)) {
            self.value = Value::Table(Vec::new());
        }
        match &mut self.value {
            Value::Table(entries) => entries,
            _ => unreachable!("just made a table"),
        }
    }

    /// The node at `path`, made along with its parents if it is missing.
    pub(super) fn slot(&mut self, path: &[impl AsRef<str>]) -> &mut Node {
        path.iter().map(AsRef::as_ref).fold(self, |parent, key| {
            let entries = parent.entries_mut();
            let position = entries
                .iter()
                .position(|(own, _)| own == key)
                .unwrap_or_else(|| {
                    entries.push((key.to_owned(), Node::default()));
                    entries.len() - 1
                });
            &mut entries[position].1
        })
    }

    /// Adds to the list here. A lone value counts as a list of one.
    pub(super) fn push(&mut self, item: impl Into<Node>) {
        match &mut self.value {
            Value::List(items) => items.push(item.into()),
            Value::Null => *self = Self::list([item]),
            _ => *self = Self::list([std::mem::take(self), item.into()]),
        }
    }

    pub(super) fn without_defaults(mut self) -> Self {
        if let Value::Table(entries) = &mut self.value {
            entries.retain(|(_, node)| !node.is_default);
            for (_, node) in entries {
                *node = std::mem::take(node).without_defaults();
            }
        }
        self
    }
}

impl From<Value> for Node {
    fn from(value: Value) -> Self {
        Self {
            value,
            ..Self::default()
        }
    }
}

macro_rules! node_from {
    ($($variant:ident: $($source:ty),+;)+) => {$($(
        impl From<$source> for Node {
            fn from(value: $source) -> Self {
                Value::$variant(value.into()).into()
            }
        }
    )+)+};
}

node_from! {
    Bool: bool;
    Integer: u8, u16, u32, u64, i64;
    Float: f64;
    Text: &str, String;
}

impl From<usize> for Node {
    fn from(value: usize) -> Self {
        (value as u64).into()
    }
}
