//! Tells a file that this system does not have from one whose reading failed.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};

/// Reads a file by its absolute path. Tests and fuzzers supply their own.
pub(crate) type Files<'a> = &'a dyn Fn(&Path) -> io::Result<String>;

/// The files of one reading.
pub(super) struct Reader<'a> {
    pub files: Files<'a>,
    /// Those that the last good reading understood.
    pub expected: &'a HashSet<PathBuf>,
    pub understood: HashSet<PathBuf>,
}

impl Reader<'_> {
    /// `None` for a file that is of no use, and was of none before.
    pub(super) fn parse<T>(
        &mut self,
        path: impl Into<PathBuf>,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> io::Result<Option<T>> {
        let path = path.into();
        let garbled = || io::Error::other("its content is not as expected");
        match (self.files)(&path).and_then(|text| parse(&text).ok_or_else(garbled)) {
            Ok(value) => {
                self.understood.insert(path);
                Ok(Some(value))
            }
            Err(error) if self.expected.contains(&path) => {
                let text = format!("cannot read {}: {error}", path.display());
                Err(io::Error::new(error.kind(), text))
            }
            Err(_) => Ok(None),
        }
    }
}

pub(super) fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        (words.next()? == name).then(|| words.next()?.parse().ok())?
    })
}
