use toml_edit::{Decor, DocumentMut, InlineTable, Item, RawString, Table};

use super::diff::Edit;
use crate::policy::spec::node::{Node, Value};

pub(super) fn apply(text: &str, edits: &[Edit]) -> Option<String> {
    let mut document: DocumentMut = text.parse().ok()?;
    // In a file of comments alone they all count as trailing, and would end up below the edit.
    let heading = if document.is_empty() {
        raw(Some(document.trailing())).to_owned()
    } else {
        String::new()
    };
    if document.is_empty() {
        document.set_trailing("");
    }
    for edit in edits {
        let mut parent = document.as_item_mut();
        for (depth, key) in edit.parents.iter().enumerate() {
            let child = new_item(&Node::table(), has_header(parent, &edit.parents[..depth]));
            parent = parent.as_table_like_mut()?.entry(key).or_insert(child);
            if let Some(table) = parent
                .as_table_mut()
                .filter(|table| table.position().is_none() && key == "limits")
            {
                table.set_implicit(true);
            }
        }
        match &edit.value {
            Some(node) => set(parent, edit, node)?,
            None => {
                if let Some((comments, position)) = remove(parent, edit) {
                    put_above_next_header(&mut document, &comments, position);
                }
            }
        }
    }
    let separator = if heading.is_empty() || heading.ends_with('\n') {
        ""
    } else {
        "\n"
    };
    Some(format!("{heading}{separator}{document}"))
}

/// Sections and limits get a `[header]`; anything deeper goes inline.
fn has_header(parent: &Item, parents: &[String]) -> bool {
    parent.is_table() && (parents.is_empty() || parents == ["limits"])
}

fn set(parent: &mut Item, edit: &Edit, node: &Node) -> Option<()> {
    let mut item = new_item(node, has_header(parent, &edit.parents));
    match parent.as_table_like_mut()?.get_mut(&edit.key) {
        Some(old) => {
            if let (Some(old), Some(new)) = (old.as_value(), item.as_value_mut()) {
                new.decor_mut().clone_from(old.decor());
            }
            *old = item;
        }
        None => {
            // The space before an inline table's closing brace belongs to its last value.
            if let Some((_, last)) = parent
                .as_inline_table_mut()
                .and_then(|table| table.iter_mut().last())
                && raw(last.decor().suffix()) == " "
            {
                last.decor_mut().set_suffix("");
            }
            parent.as_table_like_mut()?.insert(&edit.key, item);
        }
    }
    Some(())
}

/// Returns any comments that need a new place, and the position of the header that they follow.
fn remove(parent: &mut Item, edit: &Edit) -> Option<(String, Option<isize>)> {
    let Some(table) = parent.as_table_mut() else {
        parent.as_table_like_mut()?.remove(&edit.key);
        return None;
    };
    let index = table.iter().position(|(key, _)| key == edit.key)?;
    let (key, removed) = table.remove_entry(&edit.key)?;
    // Written as dotted keys, a section would vanish with its last key.
    if table.is_empty() && edit.parents == ["connections"] {
        table.set_dotted(false);
        table.set_implicit(false);
    }
    if let Item::Table(removed) = removed {
        return Some((detached_comments(removed.decor())?, removed.position()));
    }
    let comments = detached_comments(key.leaf_decor())?;
    if let Some((mut next, _)) = table
        .iter_mut()
        .skip(index)
        .find(|(_, item)| item.is_value())
    {
        let prefix = comments + raw(next.leaf_decor().prefix()).trim_start_matches('\n');
        next.leaf_decor_mut().set_prefix(prefix);
        return None;
    }
    Some((comments, table.position()))
}

/// Comments that a blank line sets apart from an item, such as the file's own heading, are not
/// about that item.
fn detached_comments(decor: &Decor) -> Option<String> {
    let (comments, _) = raw(decor.prefix()).rsplit_once("\n\n")?;
    comments.contains('#').then(|| format!("{comments}\n\n"))
}

fn put_above_next_header(document: &mut DocumentMut, comments: &str, after: Option<isize>) {
    let joined = |below: &str| format!("{comments}{}", below.trim_start_matches('\n'));
    let mut next = None;
    visit_headers(document, &mut |table| {
        if table.position() > after && (next.is_none() || table.position() < next) {
            next = table.position();
        }
    });
    if next.is_none() {
        let trailing = joined(raw(Some(document.trailing())));
        return document.set_trailing(trailing);
    }
    visit_headers(document, &mut |table| {
        if table.position() == next {
            let prefix = joined(raw(table.decor().prefix()));
            table.decor_mut().set_prefix(prefix);
        }
    });
}

fn visit_headers(parent: &mut Table, visit: &mut dyn FnMut(&mut Table)) {
    for table in parent
        .iter_mut()
        .filter_map(|(_, item)| item.as_table_mut())
    {
        if !table.is_implicit() && !table.is_dotted() {
            visit(table);
        }
        visit_headers(table, visit);
    }
}

fn raw(text: Option<&RawString>) -> &str {
    text.and_then(RawString::as_str).unwrap_or_default()
}

fn new_item(node: &Node, has_header: bool) -> Item {
    match new_value(node) {
        toml_edit::Value::InlineTable(table) if has_header => Item::Table(table.into_table()),
        value => Item::Value(value),
    }
}

fn new_value(node: &Node) -> toml_edit::Value {
    match &node.value {
        Value::Bool(flag) => (*flag).into(),
        Value::Integer(number) => {
            i64::try_from(*number).map_or_else(|_| number.to_string().into(), Into::into)
        }
        Value::Float(number) => (*number).into(),
        Value::Text(text) => text.into(),
        Value::List(items) => items.iter().map(new_value).collect(),
        Value::Null | Value::Table(_) => {
            let entries = node
                .entries()
                .iter()
                .map(|(key, node)| (key, new_value(node)));
            entries.collect::<InlineTable>().into()
        }
    }
}
