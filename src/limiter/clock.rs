//! The time source: the CPU's counter, or tokio's clock where a test has paused it.

use std::sync::LazyLock;
use std::time::Duration;

use tokio::time::Instant;

/// Nanoseconds: a span, or a point counted from a clock's start.
pub(crate) type Nanos = u64;

/// Calibrating the counter takes milliseconds, so all limiters share one.
static COUNTER: LazyLock<quanta::Clock> = LazyLock::new(quanta::Clock::new);

#[derive(Clone, Copy, Debug)]
pub(crate) enum Clock {
    Cpu {
        counter: &'static quanta::Clock,
        start: u64,
    },
    Paused {
        start: Instant,
    },
    /// Moved by hand, so that a model takes the same path each time.
    #[cfg(any(test, weir_loom))]
    Manual(&'static std::sync::atomic::AtomicU64),
}

impl Clock {
    /// Follows tokio's clock if that is paused now, so that users test limits without sleeping.
    pub(crate) fn new() -> Self {
        let start = Instant::now();
        let real = std::time::Instant::now();
        while real.elapsed().is_zero() {
            std::hint::spin_loop();
        }
        if Instant::now() == start {
            return Self::Paused { start };
        }
        let counter = &*COUNTER;
        let start = counter.raw();
        Self::Cpu { counter, start }
    }

    #[inline]
    pub(crate) fn now(&self) -> Nanos {
        match self {
            Self::Cpu { counter, start } => counter.delta_as_nanos(*start, counter.raw()),
            Self::Paused { start } => since(*start),
            #[cfg(any(test, weir_loom))]
            Self::Manual(now) => now.load(std::sync::atomic::Ordering::Relaxed),
        }
    }

    pub(crate) fn is_paused(&self) -> bool {
        matches!(self, Self::Paused { .. })
    }
}

#[cold]
fn since(start: Instant) -> Nanos {
    nanos(start.elapsed())
}

#[inline]
pub(crate) fn nanos(span: Duration) -> Nanos {
    u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)
}

/// The instant after `wait`, where `Duration::MAX` means never and does not overflow.
pub(crate) fn deadline_after(wait: Duration) -> Instant {
    const THIRTY_YEARS: Duration = Duration::from_secs(30 * 365 * 86_400);
    Instant::now() + wait.min(THIRTY_YEARS)
}
