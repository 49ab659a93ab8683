//! Splits a request into its items: by its route or its counted body, and through aliases.

use std::borrow::Cow;

use super::item::{Item, Items};
use super::subject::Subject;
use crate::policy::follow::Names;
use crate::search::{Action, Count, Route};

const ALIAS_EFFORT: usize = 64;

impl Subject<'_> {
    /// The operations of a request whose body is not counted.
    pub(super) fn operations(&self) -> u64 {
        self.info.and_then(|info| info.operations).unwrap_or(1)
    }

    /// What the head says: the whole request, once for each index that it names.
    #[inline]
    pub(super) fn add_items_of_route<'r>(
        &'r self,
        items: &mut Items<'r>,
        route: &'r Route<'_>,
        bytes: u64,
    ) {
        let indexes = route.indexes.iter().map(|index| &**index);
        self.add_items(items, route.action, indexes, self.operations(), bytes);
    }

    /// The whole request, on no index.
    pub(super) fn items_of_no_index(&self, route: &Route<'_>, bytes: u64) -> Items<'_> {
        let mut items = Items::new();
        self.add_items(
            &mut items,
            route.action,
            [].into_iter(),
            self.operations(),
            bytes,
        );
        items
    }

    pub(super) fn items_of_count<'r>(&'r self, count: &'r Count) -> Items<'r> {
        let mut items = Items::new();
        let action = self.info.and_then(|info| info.action);
        let own_indexes = self.info.and_then(|info| info.indexes.as_deref());
        for tally in &count.tallies {
            let indexes = own_indexes.unwrap_or(std::slice::from_ref(&tally.index));
            let (action, indexes) = (action.unwrap_or(tally.action), indexes.iter());
            let indexes = indexes.map(String::as_str);
            let first = items.len();
            self.add_items(&mut items, action, indexes, tally.operations, tally.bytes);
            items[first..]
                .iter_mut()
                .for_each(|item| item.key = tally.key.as_deref());
        }
        items
    }

    /// Everything that a body on this route might hold.
    pub(super) fn possible_items<'r>(&'r self, route: &'r Route<'_>) -> Items<'r> {
        let mut items = Items::new();
        let Some(kind) = route.body else { return items };
        for action in kind.actions() {
            let action = self.info.and_then(|info| info.action).unwrap_or(*action);
            if kind.names_indexes() {
                self.add_items(&mut items, action, ["*"].into_iter(), 1, 0);
            } else {
                self.add_items(&mut items, action, route.indexes.iter().map(|i| &**i), 1, 0);
            }
        }
        items
    }

    fn add_items<'r>(
        &'r self,
        items: &mut Items<'r>,
        action: Action,
        names: impl Iterator<Item = &'r str>,
        operations: u64,
        bytes: u64,
    ) {
        let item = |index, alias| Item {
            action,
            index,
            alias,
            key: None,
            operations,
            bytes,
        };
        let before = items.len();
        for name in names {
            let resolver = self.hooks.aliases.as_ref().filter(|_| !name.contains('*'));
            match resolver.map(|resolve| resolve(name)).unwrap_or_default() {
                indexes if indexes.is_empty() => match &self.names {
                    Some(names) => self.resolve(names, name, action, |index, alias| {
                        items.push(item(Some(index), alias))
                    }),
                    None => items.push(item(Some(name.into()), None)),
                },
                indexes => items.extend(
                    indexes
                        .into_iter()
                        .map(|i| item(Some(i.into()), Some(name))),
                ),
            }
        }
        if items.len() == before {
            items.push(item(None, None));
        }
    }

    /// Calls `add` with each index that the name reaches, and its other name if it has one.
    fn resolve<'r>(
        &self,
        names: &'r Names,
        name: &'r str,
        action: Action,
        mut add: impl FnMut(Cow<'r, str>, Option<&'r str>),
    ) {
        // Only a change by query goes to all the indexes behind a name.
        let is_on_documents = |(path, _): &(&str, _)| !path.ends_with("_by_query");
        let is_written = action.is_write() && self.readings.iter().all(is_on_documents);
        let indexes = names.indexes_of(name, is_written);
        if indexes.is_empty() {
            add(name.into(), names.owner_of(name));
        } else if self.effort.spend(indexes.len() * ALIAS_EFFORT) {
            // A write through the alias of a data stream is one to that stream too.
            let stream = names
                .owner_of(&indexes[0])
                .filter(|it| is_written && *it != name);
            let all = indexes.iter().map(|it| &**it).chain(stream);
            all.for_each(|index| add(index.into(), Some(name)));
        }
        if name.contains('*') {
            let others = names.reached_by(name, |others| self.effort.spend(others * ALIAS_EFFORT));
            others.into_iter().for_each(|it| add(it.into(), None));
        }
    }
}
