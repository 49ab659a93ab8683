//! Writing a change back to the file that a policy came from.

mod diff;
mod json;
mod replace;
mod toml;

use std::path::Path;
use std::{fs, io};

use super::syntax::{self, Syntax};
use super::write::{self, Secrets};
use super::{Policy, PolicyError, read};

const MAX_ATTEMPTS: usize = 8;

/// Applies `change` to the policy in the file as it is now, and saves what differs. This blocks.
///
/// After an error the file is as it was. `change` runs again if someone saves the file meanwhile.
/// It runs under a lock, so it must not call this function.
pub(crate) fn edit_file(
    path: &Path,
    change: &dyn Fn(&mut Policy) -> Result<(), PolicyError>,
) -> Result<Policy, PolicyError> {
    let in_file = |error: PolicyError| error.in_file(path);
    let failed = |verb, error: io::Error| in_file(PolicyError::io(verb, &error));
    for _ in 0..MAX_ATTEMPTS {
        let target = fs::canonicalize(path).map_err(|error| failed("read", error))?;
        let _lock = replace::Lock::on(&target).map_err(|error| failed("lock", error))?;
        let original = syntax::read_file(&target).map_err(in_file)?;
        let (text, encoding) = syntax::decode(&original).map_err(in_file)?;
        let syntax = Syntax::of(&text);
        let tree = syntax.parse(&text).map_err(in_file)?;
        let before = read::policy(&tree).map_err(in_file)?;

        let mut after = before.clone();
        change(&mut after)?;
        after.refuse_masks()?;
        if after == before {
            return Ok(after);
        }

        let edits = diff::between(
            &write::policy(&before, Secrets::Shown),
            &write::policy(&after, Secrets::Shown),
            &tree,
        );
        let edited = match syntax {
            Syntax::Toml => toml::apply(&text, &edits),
            Syntax::Json => json::apply(&text, tree, &edits),
        };
        let unwritable = || {
            in_file(PolicyError::new(
                "",
                "this change cannot be saved; edit the file by hand",
            ))
        };
        let bytes = encoding.encode(&edited.ok_or_else(unwritable)?);
        // A line of text that was never saved would only mislead.
        if Policy::from_bytes(&bytes).map_err(|error| error.on_line(None))? != after {
            return Err(unwritable());
        }

        let is_unchanged = || {
            fs::canonicalize(path).is_ok_and(|now| now == target)
                && syntax::read_file(&target).is_ok_and(|now| now == original)
        };
        if replace::replace_if(&target, &bytes, is_unchanged)
            .map_err(|error| failed("write", error))?
        {
            return Ok(after);
        }
    }
    Err(failed(
        "write",
        io::Error::other("another program keeps changing it"),
    ))
}
