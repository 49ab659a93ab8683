//! The busiest clients of the last half minute, in fixed memory.
//!
//! This is Space-Saving, split into small sets so that a request takes one of many locks and looks
//! at a few entries. A newcomer takes the lightest entry of its set and inherits that weight, so a
//! client that sends more than an eighth of its set's requests keeps its entry among any number of
//! others. The digest that picks the set has a random seed, so no one can aim at a set.

use std::net::IpAddr;

use serde_json::{Map, Value};

use super::identify::Identity;
use crate::algorithm::{Lock, Nanos, digest};
use crate::key::network_of;
use crate::middleware::options::ClientKey;
use crate::policy::{Action, ClientCounts};

const SETS: usize = 256;
const ENTRIES_PER_SET: usize = 8;
/// The window moves on one slice at a time.
const SLICES: usize = 6;
const SLICE: Nanos = 5_000_000_000;
pub(in crate::admin) const WINDOW: Nanos = SLICE * SLICES as Nanos;

pub(super) struct Busiest<C>(Box<[Lock<Set<C>>]>);

/// What a table tells clients apart by.
pub(super) trait Counted: Clone + Default + PartialEq {
    fn digest(&self) -> u64;

    fn json(&self) -> Map<String, Value>;
}

/// An address, or an IPv6 network with the length of its prefix. The default is "unknown".
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Client(Option<(IpAddr, u8)>);

#[derive(Default)]
struct Set<C> {
    /// The number of the newest slice, counted from the clock's start.
    newest: u64,
    entries: [Entry<C>; ENTRIES_PER_SET],
}

#[derive(Clone, Default)]
struct Entry<C> {
    client: C,
    /// The requests of all who had the entry within the window.
    weights: [u32; SLICES],
    counts: [Counts; SLICES],
}

#[derive(Clone, Copy, Default)]
struct Counts {
    search: u32,
    write: u32,
    other: u32,
    rejected: u32,
}

impl<C: Counted> Busiest<C> {
    pub(super) fn new() -> Self {
        Self((0..SETS).map(|_| Lock::default()).collect())
    }

    pub(super) fn count_request(&self, client: &C, action: Action, now: Nanos) {
        let mut set = self.set_of(client).lock();
        let slice = set.advance_to(now);
        let entry = set.entry_for(client);
        let count = match action {
            Action::Search => &mut entry.counts[slice].search,
            Action::Write | Action::Update | Action::Delete => &mut entry.counts[slice].write,
            Action::Manage | Action::Other => &mut entry.counts[slice].other,
        };
        *count = count.saturating_add(1);
        entry.weights[slice] = entry.weights[slice].saturating_add(1);
    }

    /// It goes in the slice of the request's arrival, so that both leave the window together.
    pub(super) fn count_rejection(&self, client: &C, arrived: Nanos) {
        let mut set = self.set_of(client).lock();
        let number = arrived / SLICE;
        let is_recent = set.newest.saturating_sub(number) < SLICES as u64;
        if let Some(entry) = set
            .entries
            .iter_mut()
            .find(|entry| is_recent && entry.client == *client)
        {
            let count = &mut entry.counts[number as usize % SLICES].rejected;
            *count = count.saturating_add(1);
        }
    }

    /// All that have sent anything within the window, in an order that does not change by chance.
    pub(super) fn rows(&self, now: Nanos) -> Vec<ClientCounts> {
        let mut entries = Vec::new();
        for set in &self.0 {
            let mut set = set.lock();
            set.advance_to(now);
            entries.extend(set.entries.iter().filter(|it| it.requests() > 0).cloned());
        }
        let mut rows = Vec::from_iter(entries.iter().map(Entry::row));
        rows.sort_by_cached_key(|row| Value::from(row.who.clone()).to_string());
        rows
    }

    fn set_of(&self, client: &C) -> &Lock<Set<C>> {
        &self.0[client.digest() as usize % SETS]
    }
}

impl<C: Counted> Set<C> {
    /// Empties the slices that have left the window, and gives the position of the one for `now`.
    fn advance_to(&mut self, now: Nanos) -> usize {
        let number = now / SLICE;
        for passed in (self.newest + 1..=number).take(SLICES) {
            for entry in &mut self.entries {
                entry.weights[passed as usize % SLICES] = 0;
                entry.counts[passed as usize % SLICES] = Counts::default();
            }
        }
        self.newest = self.newest.max(number);
        number as usize % SLICES
    }

    fn entry_for(&mut self, client: &C) -> &mut Entry<C> {
        if let Some(own) = self
            .entries
            .iter()
            .position(|entry| entry.client == *client)
        {
            return &mut self.entries[own];
        }
        let lightest = (0..ENTRIES_PER_SET).min_by_key(|at| self.entries[*at].weight());
        let entry = &mut self.entries[lightest.unwrap_or(0)];
        (entry.client, entry.counts) = (client.clone(), Default::default());
        entry
    }
}

impl<C: Counted> Entry<C> {
    fn weight(&self) -> u64 {
        self.weights.iter().copied().map(u64::from).sum()
    }

    fn sum(&self, count: fn(&Counts) -> u32) -> u64 {
        self.counts.iter().map(count).map(u64::from).sum()
    }

    fn requests(&self) -> u64 {
        self.sum(|it| it.search) + self.sum(|it| it.write) + self.sum(|it| it.other)
    }

    /// Only what the client itself has sent since it got its entry, so never too much.
    fn row(&self) -> ClientCounts {
        ClientCounts {
            who: self.client.json(),
            requests: self.requests(),
            search: self.sum(|it| it.search),
            write: self.sum(|it| it.write),
            other: self.sum(|it| it.other),
            rejected: self.sum(|it| it.rejected),
        }
    }
}

impl Counted for Client {
    fn digest(&self) -> u64 {
        digest(self)
    }

    fn json(&self) -> Map<String, Value> {
        let address = match self.0 {
            None => "unknown".into(),
            Some((IpAddr::V6(network), bits @ ..128)) => format!("{network}/{bits}"),
            Some((address, _)) => address.to_string(),
        };
        Map::from_iter([("address".to_owned(), address.into())])
    }
}

impl Counted for ClientKey {
    /// Anyone can work out an id, so that alone must not pick the set.
    fn digest(&self) -> u64 {
        digest(&self.id)
    }

    fn json(&self) -> Map<String, Value> {
        self.json(true)
    }
}

impl From<&Identity> for Client {
    fn from(identity: &Identity) -> Self {
        Self(
            identity
                .address
                .map(|address| match network_of(address, identity.ipv6_prefix) {
                    network @ IpAddr::V6(_) => (network, identity.ipv6_prefix),
                    address => (address, 32),
                }),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tables_are_as_small_as_the_manual_says() {
        let one_of_each = size_of::<Lock<Set<Client>>>() + size_of::<Lock<Set<ClientKey>>>();
        assert!(SETS * one_of_each <= 600 << 10);
    }
}
