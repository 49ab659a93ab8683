use std::cmp::Reverse;
use std::net::IpAddr;
use std::time::Duration;

use crate::algorithm::{Histogram, Holding};
use crate::rejection::Reason;

const MAX_HOLDERS: usize = 10;

/// What a limit has done since it was made, and how it stands now.
///
/// Exempt requests are in none of the figures.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Stats {
    /// Requests that this limit let through.
    pub admitted: u64,
    /// Requests that it refused. [`rejected_for`](Self::rejected_for) splits them by reason.
    pub rejected: u64,
    /// Requests that it would have refused, while it only watched.
    pub would_reject: u64,
    /// Times that it made a request, or a chunk of a body, wait.
    pub delayed: u64,
    /// The time of all those waits together.
    pub wait_time: Duration,
    /// The time for which requests that have ended held slots, all together.
    pub hold_time: Duration,
    /// Body bytes charged to a throughput limit.
    pub bytes: u64,
    /// Requests that had no key, or lacked a part of it, where the limit has `per`.
    pub keyless: u64,
    /// Requests whose key found no room under `max_keys`, and shared one allowance with such others.
    pub beyond_max_keys: u64,
    /// Requests that hold a slot or a memory reservation now.
    pub in_flight: u64,
    /// Requests that wait now.
    pub queued: u64,
    /// Keys that have state now.
    pub keys: u64,
    /// Whether it only watches.
    pub watch: bool,
    /// Whether the service has more work than it can take: the queue for slots that all keys share has
    /// not emptied for a second or has refused in the last one, or memory has held a request that long.
    pub overloaded: bool,
    /// The number of slots now, for a concurrency limit. With adaptive limits per key, the highest. An
    /// adaptive limit that only watches cannot tell, and has none.
    pub concurrency: Option<u64>,
    /// The last reading, for a memory limit.
    pub memory: Option<MemoryStats>,
    /// The ten keys with the most slots now, for a concurrency limit with `fair_by` or `per`. With
    /// more than 1,024 requests in flight, it counts only that many of them.
    pub holders: Vec<Holder>,
    pub(crate) by_reason: [u64; Reason::ALL.len()],
    pub(crate) waits: Histogram,
    pub(crate) holds: Histogram,
}

impl Stats {
    /// Requests refused for one reason.
    pub fn rejected_for(&self, reason: Reason) -> u64 {
        self.by_reason[reason as usize]
    }

    /// A histogram of the waits that have ended: for each time, how many took no longer. The last
    /// is `Duration::MAX`.
    pub fn waits(&self) -> impl Iterator<Item = (Duration, u64)> + use<> {
        self.waits.steps().map(|(end, _, count)| (end, count))
    }

    /// The same for the time for which each request held its slots, for a concurrency limit.
    pub fn holds(&self) -> impl Iterator<Item = (Duration, u64)> + use<> {
        self.holds.steps().map(|(end, _, count)| (end, count))
    }

    /// Sums up by key, unless another measure of the limit has done so.
    pub(crate) fn set_holders(&mut self, mut requests: Vec<Holding>) {
        if !self.holders.is_empty() {
            return;
        }
        requests.sort_unstable_by_key(|it| (it.key, Reverse(it.for_how_long)));
        let holder = |requests: &[Holding]| Holder {
            id: format!("{:08x}", requests[0].key >> 32),
            address: requests[0].address,
            slots: requests
                .iter()
                .fold(0, |sum, it| sum.saturating_add(it.slots)),
            longest: Duration::from_nanos(requests[0].for_how_long),
        };
        self.holders = requests
            .chunk_by(|a, b| a.key == b.key)
            .map(holder)
            .collect();
        self.holders
            .sort_by_key(|it| Reverse((it.slots, it.longest)));
        self.holders.truncate(MAX_HOLDERS);
    }
}

/// A key that has slots.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Holder {
    /// Tells the key from others until the process ends, and gives nothing of it away.
    pub id: String,
    /// Where its longest request came from: a policy's client, or else the socket's peer.
    pub address: Option<IpAddr>,
    /// The slots that it has.
    pub slots: u64,
    /// How long that request has had its slots.
    pub longest: Duration,
}

/// How memory stands, in bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct MemoryStats {
    /// In use at the last reading.
    pub used: u64,
    /// The level above which large requests are held.
    pub limit: u64,
    /// Reserved for admitted requests.
    pub reserved: u64,
    /// Where the reading comes from: `cgroup-v1`, `cgroup-v2`, `machine`, `process` or `probe`;
    /// `none` before a reading has succeeded.
    pub source: &'static str,
}
