//! The busiest clients of the last half minute, in fixed memory.
//!
//! This is Space-Saving, split into small sets so that a request takes one of many locks and looks
//! at a few entries. A newcomer takes the lightest entry of its set and inherits that weight, so a
//! client that sends more than an eighth of its set's requests keeps its entry among any number of
//! others. The digest that picks the set has a random seed, so no one can aim at a set.

use std::cmp::Reverse;
use std::net::IpAddr;

use super::identify::Identity;
use crate::algorithm::{Lock, Nanos, digest};
use crate::key::network_of;
use crate::policy::{Action, ClientCounts};

const SETS: usize = 256;
const ENTRIES_PER_SET: usize = 8;
/// The window moves on one slice at a time.
const SLICES: usize = 6;
const SLICE: Nanos = 5_000_000_000;
pub(in crate::admin) const WINDOW: Nanos = SLICE * SLICES as Nanos;

pub(super) struct Busiest(Box<[Lock<Set>]>);

/// An address, or an IPv6 network with the length of its prefix. The default is "unknown".
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Client(Option<(IpAddr, u8)>);

#[derive(Default)]
struct Set {
    /// The number of the newest slice, counted from the clock's start.
    newest: u64,
    entries: [Entry; ENTRIES_PER_SET],
}

#[derive(Clone, Copy, Default)]
struct Entry {
    client: Client,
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

impl Busiest {
    pub(super) fn new() -> Self {
        Self((0..SETS).map(|_| Lock::default()).collect())
    }

    pub(super) fn count_request(&self, client: Client, action: Action, now: Nanos) {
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
    pub(super) fn count_rejection(&self, client: Client, arrived: Nanos) {
        let mut set = self.set_of(client).lock();
        let number = arrived / SLICE;
        let is_recent = set.newest.saturating_sub(number) < SLICES as u64;
        if let Some(entry) = set
            .entries
            .iter_mut()
            .find(|entry| is_recent && entry.client == client)
        {
            let count = &mut entry.counts[number as usize % SLICES].rejected;
            *count = count.saturating_add(1);
        }
    }

    pub(super) fn top(&self, count: usize, now: Nanos) -> Vec<ClientCounts> {
        let mut entries = Vec::new();
        for set in &self.0 {
            let mut set = set.lock();
            set.advance_to(now);
            entries.extend(set.entries.iter().filter(|entry| entry.requests() > 0));
        }
        entries.sort_by_cached_key(|entry: &Entry| (Reverse(entry.requests()), entry.client));
        entries.iter().take(count).map(Entry::row).collect()
    }

    fn set_of(&self, client: Client) -> &Lock<Set> {
        &self.0[digest(&client) as usize % SETS]
    }
}

impl Set {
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

    fn entry_for(&mut self, client: Client) -> &mut Entry {
        if let Some(own) = self.entries.iter().position(|entry| entry.client == client) {
            return &mut self.entries[own];
        }
        let lightest = (0..ENTRIES_PER_SET).min_by_key(|at| self.entries[*at].weight());
        let entry = &mut self.entries[lightest.unwrap_or(0)];
        (entry.client, entry.counts) = (client, Default::default());
        entry
    }
}

impl Entry {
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
            address: match self.client.0 {
                None => "unknown".into(),
                Some((IpAddr::V6(network), bits @ ..128)) => format!("{network}/{bits}"),
                Some((address, _)) => address.to_string(),
            },
            requests: self.requests(),
            search: self.sum(|it| it.search),
            write: self.sum(|it| it.write),
            other: self.sum(|it| it.other),
            rejected: self.sum(|it| it.rejected),
        }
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
    fn the_table_is_as_small_as_the_manual_says() {
        assert!(SETS * size_of::<Lock<Set>>() <= 300 << 10);
    }
}
