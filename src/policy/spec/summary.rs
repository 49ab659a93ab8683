//! A policy and its limits on one line each, for logs and `Debug`.

use std::fmt;

use super::node::{Node, Value};
use super::write::{Secrets, limit, policy};
use super::{Limit, Policy};

impl Policy {
    /// The effective values, with secrets masked: one line for each section and each limit.
    pub(crate) fn summaries(&self) -> Vec<String> {
        let tree = policy(self, Secrets::Masked);
        let (sections, top): (Vec<_>, Vec<_>) = tree
            .entries()
            .iter()
            .partition(|(_, node)| matches!(node.value, Value::Table(_)));
        let mut lines = vec![format!("policy: {}", one_line(top))];
        for (key, section) in sections {
            if key == "limits" || key == "bans" {
                let limits = section.entries().iter();
                lines.extend(
                    limits.map(|(name, limit)| {
                        format!("{key}.{name}: {}", one_line(limit.entries()))
                    }),
                );
            } else {
                lines.push(format!("{key}: {}", one_line(section.entries())));
            }
        }
        lines
    }
}

impl Limit {
    /// The effective values on one line, with secrets masked.
    pub(crate) fn summary(&self) -> String {
        one_line(limit(self, Secrets::Masked).entries())
    }
}

fn one_line<'a>(entries: impl IntoIterator<Item = &'a (String, Node)>) -> String {
    let pair = |(key, node): &(String, Node)| {
        format!("{key}={}", serde_json::to_string(node).unwrap_or_default())
    };
    entries.into_iter().map(pair).collect::<Vec<_>>().join(" ")
}

impl fmt::Debug for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Policy {{ {} }}", self.summaries().join("; "))
    }
}

impl fmt::Debug for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Limit {{ {} }}", self.summary())
    }
}
