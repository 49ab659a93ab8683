//! The name under which a shared store keeps a limit. It is part of the stored format.
//!
//! That is the limit's name. But limits that were given none all have the default of their kind,
//! and with the same keys they would be one bucket. So of those that are in use on a store, the
//! senior keeps the plain name, and each other has its size added, as in `rate=20 per minute`.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::Counters;
use crate::algorithm::{Lock, digest};

const SAME_NAME: &str = "another limit on this store has the same name, and a store knows limits \
    by their names: give each its own with `name`";

/// What a limit keeps in a store.
pub struct Stored {
    pub(crate) listings: Arc<Listings>,
    pub(crate) measure: &'static str,
    /// Equal where two limits would have the same keys in the store.
    pub(crate) keys: u64,
    /// Highest for the limit whose state lasts longest.
    pub(crate) seniority: u128,
    pub(crate) size: String,
}

/// The limits in use on one store, and how many there are of each.
#[derive(Debug, Default)]
pub(crate) struct Listings(Lock<BTreeMap<Entry, usize>>);

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Entry {
    name_and_measure: u64,
    keys: u64,
    /// `None` is before all others, for a search.
    seniority: Option<Reverse<u128>>,
    size: String,
}

/// A limit's entry, for as long as the limit lives.
#[derive(Debug)]
pub(super) struct Listing {
    listings: Arc<Listings>,
    entry: Entry,
}

impl Counters {
    /// `before` has the limits before this one in the same `Limits`. Elsewhere, limits that are alike
    /// in everything are meant to be one, as when each worker makes its own.
    pub(crate) fn list_in_store(&self, stored: Stored, before: &mut Vec<Entry>) {
        let mut entry = Entry {
            name_and_measure: digest(&(&*self.label().name, stored.measure)),
            keys: stored.keys,
            seniority: Some(Reverse(stored.seniority)),
            size: stored.size,
        };
        before.push(entry.clone());
        if let copy @ 2.. = before.iter().filter(|it| **it == entry).count() {
            entry.size += &format!(" #{copy}");
        }
        self.listing.get_or_init(|| {
            let mut entries = stored.listings.0.lock();
            *entries.entry(entry.clone()).or_default() += 1;
            let first = Entry {
                name_and_measure: entry.name_and_measure,
                ..Entry::default()
            };
            let second = entries.range(first..).nth(1);
            let is_ambiguous =
                second.is_some_and(|it| it.0.name_and_measure == entry.name_and_measure);
            drop(entries);
            if is_ambiguous {
                self.warn_once(SAME_NAME);
            }
            let listings = stored.listings;
            Listing { listings, entry }
        });
    }

    pub(crate) fn stored_name(&self) -> Arc<str> {
        let label = self.label();
        match self
            .listing
            .get()
            .filter(|it| !label.is_named && !it.is_senior())
        {
            Some(listing) => format!("{}={}", label.name, listing.entry.size).into(),
            None => label.name.clone(),
        }
    }
}

impl Listing {
    fn is_senior(&self) -> bool {
        let first = Entry {
            seniority: None,
            size: String::new(),
            ..self.entry
        };
        let entries = self.listings.0.lock();
        entries.range(&first..&self.entry).next().is_none()
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        let mut entries = self.listings.0.lock();
        if let Some((entry, count @ 2..)) = entries.remove_entry(&self.entry) {
            entries.insert(entry, count - 1);
        }
    }
}
