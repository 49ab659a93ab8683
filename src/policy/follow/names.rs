//! The other names of indexes: aliases and data streams.

use std::collections::BTreeMap;
use std::ops::Bound;

use crate::policy::pattern::Glob;

/// Pairs of a name and an index.
pub(super) const MAX_ALIASES: usize = 250_000;
const MAX_NAME_BYTES: usize = 512;
/// Beyond this many indexes, a name stands for wildcards that cover them.
const FEW: usize = 32;

/// One index behind one name.
pub(super) struct Alias {
    pub name: String,
    pub index: String,
    /// Documents that are sent to the name go to this index.
    pub is_written: bool,
    /// The index is a part of the name, as of a data stream, and so also goes by it.
    pub owns_index: bool,
}

impl Alias {
    pub(super) fn new(name: String, index: String) -> Self {
        Self {
            name,
            index,
            is_written: false,
            owns_index: false,
        }
    }
}

#[derive(Default)]
pub(crate) struct Names {
    targets: BTreeMap<Box<str>, Targets>,
    /// The data stream of each index that has one.
    owners: BTreeMap<Box<str>, Box<str>>,
}

struct Targets {
    read: Box<[Box<str>]>,
    /// Set if that is not all of `read`.
    written: Option<Box<str>>,
}

impl Names {
    pub(super) fn new(mut aliases: Vec<Alias>) -> Self {
        aliases.retain(|it| it.name.len().max(it.index.len()) <= MAX_NAME_BYTES);
        aliases.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        let group_of = |name: &str| {
            let rest = &aliases[aliases.partition_point(|it| *it.name < *name)..];
            &rest[..rest.partition_point(|it| it.name == name)]
        };
        let targets = |group: &[Alias]| {
            // An alias can stand for data streams, and is then for their indexes too.
            let mut read = Vec::from_iter(group.iter().map(|it| &*it.index));
            let parts = group.iter().flat_map(|it| group_of(&it.index));
            read.extend(parts.filter(|it| it.owns_index).map(|it| &*it.index));
            let written = group.iter().find(|it| it.is_written);
            let written = written.or(group.first().filter(|_| group.len() == 1));
            let written = written.filter(|_| read.len() > 1).map(|alias| {
                let mut parts = group_of(&alias.index).iter();
                parts
                    .find(|it| it.owns_index && it.is_written)
                    .unwrap_or(alias)
            });
            let targets = Targets {
                written: written.map(|it| it.index.as_str().into()),
                read: cover(read).into_iter().map(Box::from).collect(),
            };
            (group[0].name.as_str().into(), targets)
        };
        let owned = aliases.iter().filter(|it| it.owns_index);
        Self {
            targets: aliases
                .chunk_by(|a, b| a.name == b.name)
                .map(targets)
                .collect(),
            owners: owned
                .map(|it| (it.index.as_str().into(), it.name.as_str().into()))
                .collect(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.targets.len()
    }

    /// The indexes behind a name, or none if it is no alias. They may be wildcards.
    pub(crate) fn indexes_of(&self, name: &str, is_document_write: bool) -> &[Box<str>] {
        match self.targets.get(name) {
            Some(Targets {
                written: Some(index),
                ..
            }) if is_document_write => std::slice::from_ref(index),
            Some(targets) => &targets.read,
            None => &[],
        }
    }

    pub(crate) fn owner_of(&self, index: &str) -> Option<&str> {
        self.owners.get(index).map(|name| &**name)
    }

    /// Wildcards for the other names of what `wildcard` matches. `may_look` is asked before each name,
    /// with the number of its others.
    pub(crate) fn reached_by(
        &self,
        wildcard: &str,
        may_look: impl Fn(usize) -> bool,
    ) -> Vec<String> {
        let Some(glob) = Glob::new(wildcard).ok().filter(|_| wildcard != "*") else {
            return Vec::new();
        };
        let start = glob.literal_prefix();
        let from = (Bound::Included(start), Bound::Unbounded);
        let aliases = self
            .targets
            .range::<str, _>(from)
            .map(|(name, it)| (&**name, &*it.read));
        let parts = self.owners.range::<str, _>(from);
        let parts = parts.map(|(index, stream)| (&**index, std::slice::from_ref(stream)));
        let goes_on = |(name, others): &(&str, &[Box<str>])| {
            name.starts_with(start) && may_look(others.len())
        };
        let indexes = (aliases.take_while(goes_on).chain(parts.take_while(goes_on)))
            .filter(|(name, _)| glob.matches(name))
            .flat_map(|(_, others)| others)
            .filter(|other| !glob.matches(other));
        let starred = |name: String| format!("{}*", name.trim_end_matches('*'));
        let covered = cover(indexes.map(|it| &**it).collect());
        covered.into_iter().map(starred).collect()
    }
}

/// The names themselves if they are few. Otherwise as few wildcards, with the longest starts that
/// cover them all.
fn cover(mut names: Vec<&str>) -> Vec<String> {
    names.sort_unstable();
    names.dedup();
    if names.len() <= FEW {
        return names.into_iter().map(String::from).collect();
    }
    let shared = |a: &str, b: &str| a.bytes().zip(b.bytes()).take_while(|(a, b)| a == b).count();
    // Neighbours that share at least this much go together.
    let mut lengths = Vec::from_iter(names.windows(2).map(|it| shared(it[0], it[1])));
    let (_, &mut length, _) = lengths.select_nth_unstable(FEW - 1);
    let wildcard = |group: &[&str]| match group {
        [first, .., last] => {
            let start = crate::text::start_of(first, shared(first, last));
            format!("{}*", start.trim_end_matches('*'))
        }
        _ => group.concat(),
    };
    let groups = names.chunk_by(|a, b| shared(a, b) >= length);
    groups.map(wildcard).collect()
}
