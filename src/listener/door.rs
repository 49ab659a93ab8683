//! Decides which connections get in, and counts them.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::algorithm::{Ask, Buckets, Clock, Dates, Lock, Nanos, Quota, nanos};
use crate::key::network_of;
use crate::middleware::options::Switch;
use crate::request::{AddressList, AddressRules, Standing};

/// What a [`ConnectionLimit`](super::ConnectionLimit) has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ConnectionStats {
    /// Connections that are open now, exempt ones included.
    pub open: u64,
    /// Connections that got in.
    pub admitted: u64,
    /// Connections that were refused, or closed by the block.
    pub rejected: u64,
    /// The same, by reason.
    pub rejected_for: ConnectionRejections,
}

/// Connections that were refused or closed, by reason.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ConnectionRejections {
    /// Refused by the cap on all.
    pub max: u64,
    /// Refused by the cap on one address.
    pub max_per_ip: u64,
    /// Refused by the rate.
    pub rate_limited: u64,
    /// Refused by the address lists.
    pub address_denied: u64,
    /// Closed by the emergency block.
    pub blocked: u64,
}

#[derive(Clone, Debug)]
pub(super) struct Settings {
    pub max: Option<u64>,
    pub max_per_ip: Option<u64>,
    pub ipv6_prefix: u8,
    pub rate: Option<Quota>,
    pub warmup: Duration,
    pub addresses: AddressRules,
    pub proxies: AddressList,
}

#[derive(Debug)]
pub(super) struct Door {
    pub switch: Arc<Switch>,
    clock: Clock,
    state: Lock<State>,
}

#[derive(Debug, Default)]
struct State {
    stats: ConnectionStats,
    /// Open connections that are not exempt, and those of each client.
    limited: u64,
    by_client: BTreeMap<IpAddr, u64>,
    bucket: Option<Buckets>,
    opened_at: Option<Nanos>,
    /// The door's age when the bucket's time was last moved on, and that time.
    age: Nanos,
    bucket_time: Nanos,
}

/// An open connection, until this is dropped.
#[derive(Debug)]
pub(super) struct Entry {
    pub door: Arc<Door>,
    /// `None` if it is exempt.
    pub client: Option<IpAddr>,
}

impl Door {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self {
            switch: Arc::default(),
            clock: Clock::new(),
            state: Lock::default(),
        })
    }

    pub(super) fn open(&self, settings: &Settings) {
        let mut state = self.state.lock();
        if state.opened_at.is_none() {
            state.opened_at = Some(self.clock.now());
            if let (Some(quota), false) = (settings.rate, settings.warmup.is_zero()) {
                let bucket = state.bucket.insert(Buckets::new(quota, Dates::System));
                bucket.take(None, None, 0, Ask::new(quota.max_burst())).ok();
            }
        }
    }

    pub(super) fn admit(self: &Arc<Self>, peer: IpAddr, settings: &Settings) -> Option<Entry> {
        let state = &mut *self.state.lock();
        let client = match settings.addresses.standing(|| Some(peer)) {
            Standing::Exempt => None,
            standing => Some(state.count_in(peer, standing, settings, self.clock.now())?),
        };
        state.stats.open += 1;
        state.stats.admitted += 1;
        let door = self.clone();
        Some(Entry { door, client })
    }

    pub(super) fn count_blocked(&self) {
        let stats = &mut self.state.lock().stats;
        stats.rejected += 1;
        stats.rejected_for.blocked += 1;
    }

    pub(super) fn stats(&self) -> ConnectionStats {
        self.state.lock().stats
    }
}

impl State {
    fn count_in(
        &mut self,
        peer: IpAddr,
        standing: Standing,
        settings: &Settings,
        now: Nanos,
    ) -> Option<IpAddr> {
        let client = network_of(peer, settings.ipv6_prefix);
        let own = self.by_client.get(&client).copied().unwrap_or(0);
        let is_proxy = settings.proxies.contains(peer);
        let refusals = if standing == Standing::Denied && !is_proxy {
            &mut self.stats.rejected_for.address_denied
        } else if settings.max_per_ip.is_some_and(|max| own >= max) && !is_proxy {
            &mut self.stats.rejected_for.max_per_ip
        } else if settings.max.is_some_and(|max| self.limited >= max) {
            &mut self.stats.rejected_for.max
        } else if !self.take_token(settings, now) {
            &mut self.stats.rejected_for.rate_limited
        } else {
            self.limited += 1;
            self.by_client.insert(client, own + 1);
            return Some(client);
        };
        *refusals += 1;
        self.stats.rejected += 1;
        None
    }

    fn take_token(&mut self, settings: &Settings, now: Nanos) -> bool {
        let age = now
            .saturating_sub(self.opened_at.unwrap_or(0))
            .max(self.age);
        let warmup = nanos(settings.warmup);
        self.bucket_time += warmed(age, warmup) - warmed(self.age, warmup);
        self.age = age;
        let Some(quota) = settings.rate else {
            return true;
        };
        let bucket = self
            .bucket
            .get_or_insert_with(|| Buckets::new(quota, Dates::System));
        bucket.set_quota(quota, self.bucket_time);
        bucket
            .take(None, None, self.bucket_time, Ask::new(1))
            .is_ok()
    }
}

/// The time on a clock that starts at rest and reaches full speed after `warmup`.
fn warmed(age: Nanos, warmup: Nanos) -> Nanos {
    if age >= warmup {
        return age - warmup / 2;
    }
    (u128::from(age).pow(2) / (2 * u128::from(warmup))) as Nanos
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            max: None,
            max_per_ip: None,
            ipv6_prefix: 64,
            rate: None,
            warmup: Duration::ZERO,
            addresses: AddressRules::default(),
            proxies: AddressList::default(),
        }
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let mut state = self.door.state.lock();
        state.stats.open -= 1;
        if let Some(client) = self.client {
            state.limited -= 1;
            if let Some(own @ 2..) = state.by_client.remove(&client) {
                state.by_client.insert(client, own - 1);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_rate_rises_evenly_from_zero() {
        let door = Door::new();
        let settings = Settings {
            rate: Some(Quota::per_second(100)),
            warmup: Duration::from_secs(5),
            ..Settings::default()
        };
        door.open(&settings);
        let mut per_second = Vec::new();
        for _ in 0..7 {
            tokio::time::advance(Duration::from_secs(1)).await;
            let knock = || door.admit([192, 0, 2, 1].into(), &settings);
            per_second.push(std::iter::from_fn(knock).count());
        }
        assert_eq!(per_second, [10, 30, 50, 70, 90, 100, 100]);
        assert!(door.state.lock().by_client.is_empty());
    }

    #[test]
    fn an_ipv6_prefix_is_one_client() {
        let door = Door::new();
        let settings = Settings {
            max_per_ip: Some(1),
            ..Settings::default()
        };
        let knock = |peer: &str| door.admit(peer.parse().unwrap(), &settings);
        let entries = ["2001:db8::1", "2001:db8::2", "2001:db8:0:1::1"].map(knock);
        assert_eq!(entries.map(|entry| entry.is_some()), [true, false, true]);
    }
}
