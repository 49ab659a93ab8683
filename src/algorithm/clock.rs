//! The time source: the kernel's monotonic clock, or tokio's where a test has paused it.
//!
//! The CPU's counter is quicker to read, but may differ between cores, or step when a virtual
//! machine moves. So a thread uses it only to count on from its own latest reading of the kernel's
//! clock, and for a moment. Any larger step, in either direction, makes it ask the kernel again.

use std::cell::Cell;
use std::num::NonZeroU64;
use std::sync::LazyLock;
use std::time::Duration;

use tokio::time::Instant;

use super::{Dates, system_time};

/// Nanoseconds: a span, or a point counted from a clock's start.
pub(crate) type Nanos = u64;

/// How far the counter is trusted.
const TRUSTED: Nanos = 100_000;

/// Calibrating the counter takes milliseconds, so all limiters share one.
static COUNTER: LazyLock<Counter> = LazyLock::new(Counter::new);

thread_local! {
    static ANCHOR: Anchor = const { Anchor::new() };
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Clock {
    Cpu {
        counter: &'static Counter,
        start: Nanos,
    },
    Paused {
        start: Instant,
    },
    /// Moved by hand, so that a model takes the same path each time.
    #[cfg(weir_loom)]
    Manual(&'static std::sync::atomic::AtomicU64),
}

/// One reading of the time for all limits of a decision, taken when the first needs it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Now(Option<NonZeroU64>);

#[derive(Debug)]
pub(crate) struct Counter {
    ticks: quanta::Clock,
    /// Nanoseconds for each tick, as 32.32 fixed point.
    scale: u64,
    origin: std::time::Instant,
}

/// The counter and the kernel's clock, as one thread last read them together.
struct Anchor {
    ticks: Cell<u64>,
    time: Cell<Nanos>,
    scale: Cell<u64>,
    /// How many ticks from there are trusted: none before the first reading.
    reach: Cell<u64>,
    /// The thread's time never goes back.
    latest: Cell<Nanos>,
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
        Self::real()
    }

    pub(crate) fn real() -> Self {
        let counter = &*COUNTER;
        let start = counter.now();
        Self::Cpu { counter, start }
    }

    #[inline]
    pub(crate) fn now(&self) -> Nanos {
        self.at(&mut Now::default())
    }

    #[inline(always)]
    pub(crate) fn at(&self, now: &mut Now) -> Nanos {
        match self {
            Self::Cpu { counter, start } => {
                let time = match now.0 {
                    Some(time) => time.get(),
                    None => counter.now(),
                };
                now.0 = NonZeroU64::new(time);
                time.saturating_sub(*start)
            }
            Self::Paused { start } => since(*start),
            #[cfg(weir_loom)]
            Self::Manual(now) => now.load(std::sync::atomic::Ordering::Relaxed),
        }
    }

    /// A time that all real clocks agree on.
    #[inline]
    pub(crate) fn uptime(&self) -> Nanos {
        match self {
            Self::Cpu { counter, .. } => counter.now(),
            _ => self.now(),
        }
    }

    pub(crate) fn dates(&self) -> Dates {
        let Self::Paused { start } = self else {
            return Dates::System;
        };
        let (start, real) = (start.into_std(), std::time::Instant::now());
        let ahead = nanos(start.saturating_duration_since(real));
        let behind = nanos(real.saturating_duration_since(start));
        Dates::From(system_time().saturating_add(ahead).saturating_sub(behind))
    }

    pub(crate) fn is_paused(&self) -> bool {
        matches!(self, Self::Paused { .. })
    }
}

impl Counter {
    fn new() -> Self {
        let ticks = quanta::Clock::new();
        Self {
            scale: ticks.delta_as_nanos(0, 1 << 32),
            ticks,
            origin: std::time::Instant::now(),
        }
    }

    #[inline]
    fn now(&self) -> Nanos {
        let ticks = self.ticks.raw();
        #[cfg(all(test, not(weir_loom)))]
        let ticks = ticks.wrapping_sub(tests::LAG.get());
        let time = ANCHOR.try_with(|anchor| anchor.carry_on(ticks));
        time.ok()
            .flatten()
            .unwrap_or_else(|| self.ask_kernel(ticks))
    }

    #[cold]
    fn ask_kernel(&self, ticks: u64) -> Nanos {
        ANCHOR.with(|anchor| anchor.reset(ticks, self.scale, nanos(self.origin.elapsed())))
    }
}

impl Anchor {
    const fn new() -> Self {
        Self {
            ticks: Cell::new(0),
            time: Cell::new(0),
            scale: Cell::new(0),
            reach: Cell::new(0),
            latest: Cell::new(0),
        }
    }

    /// `None` if the counter cannot be trusted that far.
    #[inline]
    fn carry_on(&self, ticks: u64) -> Option<Nanos> {
        // A step back wraps round to a long way ahead.
        let passed = ticks.wrapping_sub(self.ticks.get());
        let time = || self.time.get() + ((passed * self.scale.get()) >> 32);
        (passed < self.reach.get()).then(|| self.not_back(time()))
    }

    /// `ticks` was read before `kernel`: a thread that loses its core in between then asks again.
    fn reset(&self, ticks: u64, scale: u64, kernel: Nanos) -> Nanos {
        self.ticks.set(ticks);
        self.time.set(kernel);
        self.scale.set(scale);
        // A counter that could not be calibrated is not used.
        self.reach
            .set((TRUSTED << 32).checked_div(scale).unwrap_or(0));
        self.not_back(kernel)
    }

    #[inline]
    fn not_back(&self, time: Nanos) -> Nanos {
        self.latest.set(time.max(self.latest.get()));
        self.latest.get()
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

#[cfg(all(test, not(weir_loom)))]
mod tests {
    use super::super::{Ask, Buckets, Quota, RateLimiter};
    use super::*;

    const SECOND: Nanos = 1_000_000_000;
    /// Two ticks in a nanosecond.
    const SCALE: u64 = 1 << 31;

    thread_local! {
        /// The ticks by which this thread's counter is behind.
        pub(super) static LAG: Cell<u64> = const { Cell::new(0) };
    }

    impl Anchor {
        fn time_at(&self, ticks: u64, scale: u64, kernel: impl FnOnce() -> Nanos) -> Nanos {
            let time = self.carry_on(ticks);
            time.unwrap_or_else(|| self.reset(ticks, scale, kernel()))
        }
    }

    /// Of 10 requests a second against 20, on two threads whose counters are off by `error`.
    fn refused(error: impl Fn(u64) -> i64) -> usize {
        let (buckets, threads) = (
            Buckets::new(Quota::per_second(20), Dates::System),
            [(); 2].map(|()| Anchor::new()),
        );
        let is_refused = |turn: &u64| {
            let time = 100 * SECOND + turn * SECOND / 10;
            let ticks = 2 * time.wrapping_add_signed(error(*turn));
            let now = threads[*turn as usize % 2].time_at(ticks, SCALE, || time);
            assert_eq!(now, time);
            buckets.take(None, None, now, Ask::new(1)).is_err()
        };
        (0..600).filter(is_refused).count()
    }

    #[test]
    fn a_counter_that_lags_or_steps_changes_nothing() {
        let when = |is_off: bool, millis: i64| i64::from(is_off) * millis * 1_000_000;
        assert_eq!(refused(|turn| when(turn % 2 == 0, -1_600)), 0);
        assert_eq!(refused(|turn| when(turn % 5 == 0, -1_600)), 0);
        assert_eq!(refused(|turn| when(turn > 100, -30_000)), 0);
        assert_eq!(refused(|turn| when(turn > 100, 30_000)), 0);
    }

    #[test]
    fn a_busy_thread_seldom_asks_the_kernel_and_never_goes_back() {
        let (anchor, mut asked, mut before) = (Anchor::new(), 0, 0);
        for time in (SECOND..SECOND + 100 * TRUSTED).step_by(100) {
            let ahead = u64::from(time % (7 * TRUSTED) < TRUSTED / 2) * TRUSTED / 3;
            let now = anchor.time_at(2 * (time + ahead), SCALE, || {
                asked += 1;
                time
            });
            assert!(now >= before && now.abs_diff(time) < TRUSTED);
            before = now;
        }
        assert!((90..150).contains(&asked), "{asked}");
    }

    #[test]
    fn a_limiter_follows_the_kernel_when_the_real_counter_steps() {
        let (quick, slow) = (Quota::per_second(200).burst(1), Quota::per_minute(1));
        let (quick, slow) = (RateLimiter::new(quick), RateLimiter::new(slow));
        assert!(slow.check(1).is_ok());
        // Minutes, on any counter.
        for lag in [0, 1 << 40, 0, (1_u64 << 40).wrapping_neg(), 0] {
            LAG.set(lag);
            std::thread::sleep(Duration::from_millis(10));
            assert!(quick.check(1).is_ok() && slow.check(1).is_err(), "{lag}");
        }
    }
}
