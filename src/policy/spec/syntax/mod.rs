//! From bytes to the untyped tree.

mod encoding;
mod json;
mod serde;
mod toml;

use std::fs::File;
use std::io::Read;
use std::path::Path;

pub(super) use encoding::decode;

use super::PolicyError;
use super::bounds::{MAX_DEPTH, MAX_FILE_BYTES};
use super::node::Node;

#[derive(Clone, Copy)]
pub(super) enum Syntax {
    Toml,
    Json,
}

impl Syntax {
    /// No TOML document starts with a brace.
    pub(super) fn of(text: &str) -> Self {
        if text.trim_start().starts_with('{') {
            Self::Json
        } else {
            Self::Toml
        }
    }

    pub(super) fn parse(self, text: &str) -> Result<Node, PolicyError> {
        check_size(text.len())?;
        let text = encoding::normalize(text);
        match self {
            Self::Toml => toml::parse(&text),
            Self::Json => json::parse(&text),
        }
    }
}

/// Stops just past the largest size allowed, which `decode` then refuses.
pub(super) fn read_file(path: &Path) -> Result<Vec<u8>, PolicyError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| PolicyError::io("read", &error))?;
    Ok(bytes)
}

fn check_size(bytes: usize) -> Result<(), PolicyError> {
    if bytes > MAX_FILE_BYTES {
        return Err(PolicyError::new(
            "",
            format!("expected a policy of at most {} MiB", MAX_FILE_BYTES >> 20),
        ));
    }
    Ok(())
}

fn too_deep() -> String {
    format!("expected nesting at most {MAX_DEPTH} levels deep")
}

/// What to add to a syntax error on a line that looks pasted from elsewhere.
fn paste_hint(line: &str) -> &'static str {
    if line.trim_start().starts_with("```") {
        " (remove the Markdown code fence)"
    } else if line.trim_start().starts_with('/') {
        " (JSON has no comments, and TOML's start with #)"
    } else if line.contains(['“', '”', '‘', '’', '„']) {
        " (the line has curly quotes: use straight ones)"
    } else if line.contains(['\u{a0}', '\u{202f}', '\u{200b}', '\u{feff}']) {
        " (the line has a no-break or invisible space: use a plain one)"
    } else {
        ""
    }
}
