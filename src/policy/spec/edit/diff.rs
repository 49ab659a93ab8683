use crate::policy::spec::node::{Node, Value};

/// A key to set, or with no value to remove.
pub(super) struct Edit {
    pub(super) parents: Vec<String>,
    pub(super) key: String,
    pub(super) value: Option<Node>,
}

/// The edits that take `file` from `before` to `after`. Those two are written from typed values,
/// so another spelling of the same value is no change.
pub(super) fn between(before: &Node, after: &Node, file: &Node) -> Vec<Edit> {
    let mut edits = Vec::new();
    compare(before, after, Some(file), &[], &mut edits);
    edits
}

fn compare(
    before: &Node,
    after: &Node,
    file: Option<&Node>,
    parents: &[String],
    edits: &mut Vec<Edit>,
) {
    let edit = |key: &str, value| Edit {
        parents: parents.to_vec(),
        key: key.to_owned(),
        value,
    };
    let (old, new, written) = (
        before.by_key(),
        after.by_key(),
        file.map(Node::by_key).unwrap_or_default(),
    );
    for (key, _) in before
        .entries()
        .iter()
        .filter(|(key, _)| !new.contains_key(key.as_str()))
    {
        if written.contains_key(key.as_str()) {
            edits.push(edit(key, None));
        }
    }
    for (key, node) in after.entries() {
        let written = written.get(key.as_str()).copied();
        match old.get(key.as_str()) {
            Some(old) if *old == node => {}
            Some(old)
                if matches!(
                    (&old.value, &node.value),
                    (Value::Table(_), Value::Table(_))
                ) =>
            {
                compare(
                    old,
                    node,
                    written,
                    &[parents, std::slice::from_ref(key)].concat(),
                    edits,
                );
            }
            Some(old) if old.value == node.value && written.is_some() => {}
            // A default is spelled out only where the key, and maybe a comment, is there already.
            _ if node.is_default && written.is_none() => {}
            _ => edits.push(edit(key, Some(node.clone().without_defaults()))),
        }
    }
}
