use serde::Serialize;
use serde_json::Serializer;
use serde_json::ser::PrettyFormatter;

use super::diff::Edit;
use crate::policy::spec::node::Node;

/// Keeps the order of keys, the spelling of values and the indentation, and lays the rest out anew.
pub(super) fn apply(text: &str, mut tree: Node, edits: &[Edit]) -> Option<String> {
    for Edit {
        parents,
        key,
        value,
    } in edits
    {
        let parent = tree.slot(parents);
        match value {
            Some(value) => parent.slot(&[key]).clone_from(value),
            None => parent.entries_mut().retain(|(own, _)| own != key),
        }
    }
    let mut output = Vec::new();
    match text
        .trim()
        .lines()
        .skip(1)
        .find(|line| !line.trim().is_empty())
    {
        Some(line) => {
            let indent = &line[..line.len() - line.trim_start().len()];
            let formatter = PrettyFormatter::with_indent(indent.as_bytes());
            tree.serialize(&mut Serializer::with_formatter(&mut output, formatter))
                .ok()?;
        }
        None => serde_json::to_writer(&mut output, &tree).ok()?,
    }
    Some(String::from_utf8(output).ok()? + &text[text.trim_end().len()..])
}
