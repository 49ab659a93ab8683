//! Walking the tree, with errors that say where they are.

use std::collections::HashSet;

use crate::policy::spec::PolicyError;
use crate::policy::spec::bounds::{MAX_LIST_ITEMS, MAX_NAME_BYTES};
use crate::policy::spec::node::{Node, Value};

pub(super) type Result<T> = std::result::Result<T, PolicyError>;

/// A value, and the dotted key that leads to it.
#[derive(Clone)]
pub(in crate::policy::spec) struct Field<'a> {
    pub(super) node: &'a Node,
    key: String,
    /// Errors show neither this value nor the keys inside it.
    is_secret: bool,
}

/// A table whose keys are all known, and each there once.
pub(in crate::policy::spec) struct Section<'a>(pub(super) Field<'a>);

impl<'a> Field<'a> {
    pub(super) fn root(node: &'a Node) -> Self {
        Self {
            node,
            key: String::new(),
            is_secret: false,
        }
    }

    pub(in crate::policy::spec) fn secret(&self) -> Self {
        Self {
            is_secret: true,
            ..self.clone()
        }
    }

    pub(in crate::policy::spec) fn error(&self, message: impl Into<String>) -> PolicyError {
        PolicyError::new(&self.key, message).on_line(self.node.line)
    }

    pub(super) fn expected(&self, what: impl AsRef<str>) -> PolicyError {
        let found = match &self.node.value {
            Value::Null => "null".to_owned(),
            Value::List(items) => format!("a list of {}", items.len()),
            Value::Table(_) => "a table".to_owned(),
            Value::Text(text) if !self.is_secret && !may_hold_password(text) => {
                format!("\"{}\"", shorten(text))
            }
            Value::Bool(flag) if !self.is_secret => flag.to_string(),
            Value::Integer(number) if !self.is_secret => number.to_string(),
            Value::Float(number) if !self.is_secret => format!("{number:?}"),
            _ => return self.error(format!("expected {}", what.as_ref())),
        };
        self.error(format!("expected {}, found {found}", what.as_ref()))
    }

    /// The entries of a table whose keys the user chooses.
    pub(in crate::policy::spec) fn entries(&self) -> Result<Vec<(&'a str, Field<'a>)>> {
        let Value::Table(entries) = &self.node.value else {
            return Err(self.expected("a table"));
        };
        let mut seen = HashSet::new();
        let checked = entries.iter().map(|(key, node)| {
            let field = self.child(key, node);
            if !seen.insert(key) {
                return Err(field.error("duplicate key; expected it once"));
            }
            Ok((key.as_str(), field))
        });
        checked.collect()
    }

    pub(in crate::policy::spec) fn section(&self, known: &[&str]) -> Result<Section<'a>> {
        if let Some((key, node)) = self
            .node
            .entries()
            .iter()
            .find(|(key, _)| !known.contains(&key.as_str()))
        {
            return Err(self.child(key, node).error(unknown_key(key, known)));
        }
        self.entries()?;
        Ok(Section(self.clone()))
    }

    /// The items of a list, or a lone value as its only item.
    pub(super) fn items(&self) -> Vec<Field<'a>> {
        match &self.node.value {
            Value::List(items) => items
                .iter()
                .map(|node| Self {
                    node,
                    ..self.clone()
                })
                .collect(),
            _ => vec![self.clone()],
        }
    }

    /// One value or a list that is not empty.
    pub(in crate::policy::spec) fn each<T>(
        &self,
        read: impl Fn(&Field<'a>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let items = self.items();
        self.check_count(items.len())?;
        items.iter().map(read).collect()
    }

    /// As `each`, where commas separate values too. `parse` fails with what it expected.
    pub(in crate::policy::spec) fn each_word<T>(
        &self,
        parse: impl Fn(&str) -> std::result::Result<T, String>,
    ) -> Result<Vec<T>> {
        let mut values = Vec::new();
        for item in self.items() {
            for word in item
                .text()?
                .split(',')
                .map(str::trim)
                .filter(|word| !word.is_empty())
            {
                values.push(parse(word).map_err(|what| item.expected(what))?);
                self.check_count(values.len())?;
            }
        }
        self.check_count(values.len())?;
        Ok(values)
    }

    fn check_count(&self, count: usize) -> Result<()> {
        match count {
            0 => Err(self.error("expected at least one value, or no such key")),
            1..=MAX_LIST_ITEMS => Ok(()),
            _ => Err(self.error(format!("expected at most {MAX_LIST_ITEMS} values"))),
        }
    }

    fn child(&self, key: &str, node: &'a Node) -> Self {
        let key = match self.key.as_str() {
            parent if self.is_secret || may_hold_password(key) => parent.to_owned(),
            "" => shorten(key),
            parent => format!("{parent}.{}", shorten(key)),
        };
        Self {
            node,
            key,
            is_secret: self.is_secret,
        }
    }
}

impl<'a> Section<'a> {
    /// JSON's `null` counts as absent.
    pub(in crate::policy::spec) fn field(&self, key: &str) -> Option<Field<'a>> {
        let node = self
            .0
            .node
            .get(key)
            .filter(|node| node.value != Value::Null)?;
        Some(self.0.child(key, node))
    }

    pub(in crate::policy::spec) fn get<T>(
        &self,
        key: &str,
        read: impl FnOnce(&Field<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.field(key).as_ref().map(read).transpose()
    }

    /// Refuses `key` unless `needed` is there too.
    pub(super) fn needs(&self, key: &str, needed: &str) -> Result<()> {
        match (self.field(key), self.field(needed)) {
            (Some(field), None) => Err(field.error(format!("expected `{needed}` to be set too"))),
            _ => Ok(()),
        }
    }
}

fn unknown_key(key: &str, known: &[&str]) -> String {
    let typed = shorten(key).to_ascii_lowercase();
    let nearest = known
        .iter()
        .map(|name| (strsim::osa_distance(&typed, name), name))
        .min();
    let all = known.join(", ");
    match nearest {
        Some((distance, name)) if distance <= name.len().div_ceil(3) => {
            format!("unknown key; did you mean `{name}`? (expected one of {all})")
        }
        _ => format!("unknown key; expected one of {all}"),
    }
}

/// Catches a Redis URL under the wrong key.
pub(super) fn may_hold_password(text: &str) -> bool {
    text.contains("://")
}

/// Fit for one line of a log.
pub(super) fn shorten(text: &str) -> String {
    let kept = crate::text::start_of(text, MAX_NAME_BYTES);
    let ellipsis = if kept.len() < text.len() { "…" } else { "" };
    kept.replace(char::is_control, "\u{fffd}") + ellipsis
}
