//! The patterns that a policy matches names and paths with.

mod glob;
mod path;
mod path_regex;
mod template;
#[cfg(test)]
mod tests;

pub(crate) use glob::Glob;
pub(crate) use path::PathPattern;

const MAX_PATTERN_BYTES: usize = 4096;

fn check_length(pattern: &str) -> Result<(), String> {
    match pattern.len() {
        1..=MAX_PATTERN_BYTES => Ok(()),
        _ => Err(format!("a pattern of 1 to {MAX_PATTERN_BYTES} bytes")),
    }
}
