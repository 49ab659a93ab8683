use std::borrow::Cow;

use smallvec::SmallVec;

use crate::policy::pattern::Glob;
use crate::policy::spec::Match;
use crate::search::Action;

/// The part of a request that does one action to one index.
pub(super) struct Item<'a> {
    pub action: Action,
    pub index: Option<Cow<'a, str>>,
    /// The name that the request used, if that is an alias of `index`.
    pub alias: Option<&'a str>,
    /// The API key that it brings itself.
    pub key: Option<&'a str>,
    pub operations: u64,
    pub bytes: u64,
}

pub(super) type Items<'a> = SmallVec<[Item<'a>; 2]>;

impl Item<'_> {
    pub(super) fn with_index(&self, index: Option<String>) -> Item<'static> {
        Item {
            index: index.map(Cow::Owned),
            alias: None,
            key: None,
            action: self.action,
            operations: self.operations,
            bytes: self.bytes,
        }
    }

    /// Adds an item that no limit tells from this one.
    pub(super) fn absorb(&mut self, other: &Item<'_>) {
        self.operations = self.operations.saturating_add(other.operations);
        self.bytes = self.bytes.saturating_add(other.bytes);
    }

    /// Whether the conditions on the action and the index hold.
    #[inline]
    pub(super) fn matches(&self, matching: &Match) -> bool {
        any(&matching.action, |action| *action == self.action)
            && (matching.index.is_empty() || self.reaches(&matching.index))
    }

    fn reaches(&self, indexes: &[Glob]) -> bool {
        let reaches = |glob: &Glob| {
            self.names().any(|name| match name.contains('*') {
                true => glob.overlaps(name),
                false => glob.matches(name),
            })
        };
        indexes.iter().any(reaches)
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> + Clone {
        self.index.as_deref().into_iter().chain(self.alias)
    }

    /// Whether everything that the item can reach is within the limit's indexes. Only such a limit
    /// may outrank others, or a wildcard would borrow the quota of the best index that it reaches.
    pub(super) fn is_within(&self, matching: &Match) -> bool {
        let covers = |glob: &Glob| self.names().any(|name| glob.matches(name));
        matching.index.is_empty() || matching.index.iter().any(covers)
    }
}

/// A condition with no alternatives always holds.
pub(super) fn any<T>(alternatives: &[T], test: impl FnMut(&T) -> bool) -> bool {
    alternatives.is_empty() || alternatives.iter().any(test)
}
