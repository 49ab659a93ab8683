use std::time::Duration;

use crate::rejection::Reason;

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
    /// Body bytes charged to a throughput limit.
    pub bytes: u64,
    /// Requests that hold a slot or a memory reservation now.
    pub in_flight: u64,
    /// Requests that wait now.
    pub queued: u64,
    /// Keys that have state now.
    pub keys: u64,
    /// Whether it only watches.
    pub watch: bool,
    /// The number of slots now, for a concurrency limit. With adaptive limits per key, the highest.
    pub concurrency: Option<u64>,
    /// The last reading, for a memory limit.
    pub memory: Option<MemoryStats>,
    pub(crate) by_reason: [u64; Reason::ALL.len()],
}

impl Stats {
    /// Requests refused for one reason.
    pub fn rejected_for(&self, reason: Reason) -> u64 {
        self.by_reason[reason as usize]
    }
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
