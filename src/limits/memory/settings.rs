//! What a memory limit is told.

use std::sync::Arc;
use std::time::Duration;

use crate::probe::MemoryProbe;

/// What happens to a request that has been held for `max_hold`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnTimeout {
    /// Refuse it with 429 `memory_pressure`.
    #[default]
    Reject,
    /// Let it through.
    Admit,
    /// Keep it waiting.
    Keep,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Amount {
    Percent(f64),
    Bytes(u64),
}

impl Amount {
    pub(crate) fn of(self, whole: u64) -> u64 {
        match self {
            Self::Percent(percent) => (whole as f64 * percent / 100.0).round() as u64,
            Self::Bytes(bytes) => bytes,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct MemorySettings {
    /// A percentage of the cgroup's limit or of the machine, or bytes of this process's own memory.
    pub limit: Amount,
    pub large_request: u64,
    pub factor: f64,
    /// How much one cycle lets go; a percentage is of `limit`.
    pub release: Amount,
    pub max_hold: Duration,
    pub on_timeout: OnTimeout,
    pub max_held: usize,
    pub body_timeout: Duration,
    pub admit_when_idle: bool,
    pub most_per_request: u64,
}

impl Default for MemorySettings {
    fn default() -> Self {
        Self {
            limit: Amount::Percent(80.0),
            large_request: 64 << 10,
            factor: 1.0,
            release: Amount::Percent(5.0),
            max_hold: Duration::from_secs(60),
            on_timeout: OnTimeout::Reject,
            max_held: 1_000,
            body_timeout: Duration::from_secs(10),
            admit_when_idle: true,
            // No machine has more, and the sum of such claims still fits a `u64`.
            most_per_request: 1 << 48,
        }
    }
}

impl MemorySettings {
    pub(super) fn reservation_for(&self, body_bytes: u64) -> u64 {
        ((body_bytes as f64 * self.factor).ceil() as u64).min(self.most_per_request)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Setup {
    pub settings: MemorySettings,
    pub probe: Option<Arc<dyn MemoryProbe>>,
    pub hook: Option<Arc<dyn Fn() + Send + Sync>>,
}
