use std::cmp::Reverse;
use std::net::IpAddr;
use std::time::Duration;

use super::{Caller, ClientKey};
use crate::algorithm::{Histogram, Holding, digest};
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
    pub slot_time: Duration,
    /// Body bytes charged to a throughput or download limit.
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
    /// The ten clients with the most slots now, for a concurrency limit that has `fair_by` or `per`,
    /// or is behind the admin layer. Of the requests in flight, it counts at most 1,024.
    pub holders: Vec<Holder>,
    pub(crate) by_reason: [u64; Reason::ALL.len()],
    pub(crate) waits: Histogram,
    pub(crate) slot_times: Histogram,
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
    pub fn slot_times(&self) -> impl Iterator<Item = (Duration, u64)> + use<> {
        self.slot_times.steps().map(|(end, _, count)| (end, count))
    }

    /// Sums up by client, unless another measure of the limit has done so.
    pub(crate) fn set_holders(&mut self, mut requests: Vec<Holding>) {
        if !self.holders.is_empty() {
            return;
        }
        requests.sort_unstable_by_key(|it| (holder_id(it), Reverse(it.for_how_long)));
        let holder = |requests: &[Holding]| {
            let (longest, caller) = (&requests[0], caller_of(&requests[0]));
            let key = caller.and_then(Caller::key);
            Holder {
                id: key.map_or_else(
                    || format!("{:08x}", holder_id(longest) >> 32),
                    ClientKey::id_text,
                ),
                name: key.and_then(ClientKey::name).map(str::to_owned),
                address: caller.and_then(|caller| caller.address).or(longest.address),
                request: caller.map(|caller| caller.request.clone()),
                slots: requests
                    .iter()
                    .fold(0, |sum, it| sum.saturating_add(it.slots)),
                longest: Duration::from_nanos(longest.for_how_long),
                key: key.cloned(),
            }
        };
        self.holders = requests
            .chunk_by(|a, b| holder_id(a) == holder_id(b))
            .map(holder)
            .collect();
        self.holders
            .sort_by_key(|it| Reverse((it.slots, it.longest)));
        self.holders.truncate(MAX_HOLDERS);
    }
}

fn caller_of(holding: &Holding) -> Option<&Caller> {
    holding.label.as_ref()?.downcast_ref()
}

/// The client's key if that is known, or else the limit's own, or else the address.
fn holder_id(holding: &Holding) -> u64 {
    let caller = caller_of(holding);
    let of_client = caller.and_then(Caller::key).map(|key| key.id);
    let of_address = || digest(&caller.map(|caller| caller.address));
    of_client.or(holding.key).unwrap_or_else(of_address)
}

/// A client that has slots.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Holder {
    /// Tells it from others, and gives no key away. Behind the admin layer, a client with a key has
    /// that key's id, which is the same everywhere. Any other lasts until the process ends.
    pub id: String,
    /// Behind the admin layer: its user name or its verified claim, if it has one.
    pub name: Option<String>,
    /// Behind the admin layer: the method and the path of its longest request.
    pub request: Option<String>,
    /// Where its longest request came from: a policy's client, or else the socket's peer.
    pub address: Option<IpAddr>,
    /// The slots that it has.
    pub slots: u64,
    /// How long that request has had its slots.
    pub longest: Duration,
    pub(crate) key: Option<ClientKey>,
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
