use toml_edit::{Document, Item, TableLike, TomlError};

use crate::policy::spec::bounds::MAX_DEPTH;
use crate::policy::spec::node::{Node, Value};
use crate::policy::spec::{PolicyError, read};

pub(super) fn parse(text: &str) -> Result<Node, PolicyError> {
    let lines = Lines(text.match_indices('\n').map(|(offset, _)| offset).collect());
    let document = Document::parse(text).map_err(|error| syntax_error(text, &lines, &error))?;
    Ok(lines.table(document.as_table(), 0)?.into())
}

/// The offset at which each line ends.
struct Lines(Vec<usize>);

impl Lines {
    fn of(&self, span: Option<std::ops::Range<usize>>) -> Option<usize> {
        span.map(|span| self.0.partition_point(|end| *end < span.start) + 1)
    }

    fn table(&self, table: &dyn TableLike, depth: usize) -> Result<Value, PolicyError> {
        let entries = table.iter().map(|(key, item)| {
            let line = self.of(table.key(key).and_then(|key| key.span()));
            Ok((key.to_owned(), self.item(item, line, depth + 1)?))
        });
        entries.collect::<Result<_, _>>().map(Value::Table)
    }

    fn item(&self, item: &Item, line: Option<usize>, depth: usize) -> Result<Node, PolicyError> {
        check_depth(depth, line)?;
        let value = match item {
            Item::Value(value) => return self.value(value, line, depth),
            Item::Table(table) => self.table(table, depth)?,
            Item::ArrayOfTables(tables) => {
                let tables = tables
                    .iter()
                    .map(|table| self.table(table, depth + 1).map(Node::from));
                Value::List(tables.collect::<Result<_, _>>()?)
            }
            Item::None => Value::Null,
        };
        Ok(Node {
            line,
            ..value.into()
        })
    }

    fn value(
        &self,
        value: &toml_edit::Value,
        line: Option<usize>,
        depth: usize,
    ) -> Result<Node, PolicyError> {
        use toml_edit::Value as Toml;
        check_depth(depth, line)?;
        let value = match value {
            Toml::String(text) => Value::Text(text.value().clone()),
            Toml::Integer(number) => Value::Integer((*number.value()).into()),
            Toml::Float(number) => Value::Float(*number.value()),
            Toml::Boolean(flag) => Value::Bool(*flag.value()),
            Toml::Datetime(time) => Value::Text(time.value().to_string()),
            Toml::Array(items) => {
                let items = items
                    .iter()
                    .map(|item| self.value(item, self.of(item.span()), depth + 1));
                Value::List(items.collect::<Result<_, _>>()?)
            }
            Toml::InlineTable(table) => self.table(table, depth)?,
        };
        Ok(Node {
            line,
            ..value.into()
        })
    }
}

fn check_depth(depth: usize, line: Option<usize>) -> Result<(), PolicyError> {
    if depth > MAX_DEPTH {
        return Err(PolicyError::new("", super::too_deep()).on_line(line));
    }
    Ok(())
}

/// The parser's own text quotes the line, which can hold a secret, so only its message is used.
fn syntax_error(text: &str, lines: &Lines, error: &TomlError) -> PolicyError {
    let line = lines.of(error.span());
    let so_far: Vec<_> = text
        .split('\n')
        .take(line.unwrap_or(0))
        .map(str::trim)
        .collect();
    let current = so_far.last().copied().unwrap_or_default();
    let header = so_far
        .iter()
        .rev()
        .find_map(|line| Some(line.strip_prefix('[')?.split_once(']')?.0));
    let assigned = current.split_once('=').map(|(key, _)| key.trim());
    let parts = header
        .into_iter()
        .chain(assigned)
        .flat_map(|dotted| dotted.split('.'));
    let hint = match super::paste_hint(current) {
        "" if assigned.is_some()
            && !current.contains(['"', '\''])
            && !error.message().contains("duplicate") =>
        {
            " (text, and a number with a unit, go in quotes)"
        }
        hint => hint,
    };
    let key = read::showable_path(parts.map(|part| part.trim().trim_matches(['"', '\''])));
    PolicyError::new(
        &key,
        format!("invalid TOML: {}{hint}", error.message().trim()),
    )
    .on_line(line)
}
