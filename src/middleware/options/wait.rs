//! How a request waits for any limit.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::{Counters, Refusal};
use crate::algorithm::{Entered, Permit, deadline_after};
use crate::rejection::Reason;
use crate::request::HeadOwner;

const LATE_RETRY: Duration = Duration::from_secs(1);

/// When a request's client stops waiting, if it has said so.
#[derive(Clone, Copy, Default)]
pub(crate) struct Deadline(Option<Instant>);

impl Deadline {
    /// Kept in the request's extensions, so that the waits of stacked layers add up.
    pub(crate) fn of(head: &mut impl HeadOwner) -> Self {
        let timeout = head.with_head(|head| parse_grpc_timeout(head.header("grpc-timeout")?));
        let Some(timeout) = timeout else {
            return Self(None);
        };
        let known = head.with_head(|head| head.extension().copied());
        let deadline = known.unwrap_or_else(|| Self(Some(deadline_after(timeout))));
        head.insert(deadline);
        deadline
    }

    pub(crate) fn cut(self, until: Instant) -> Instant {
        self.0.map_or(until, |deadline| deadline.min(until))
    }

    /// Refuses a request that has waited for `counters`' limit until its client was gone.
    pub(crate) fn check(self, counters: &Arc<Counters>) -> Result<(), Refusal> {
        if self.0.is_none_or(|deadline| Instant::now() < deadline) {
            return Ok(());
        }
        let detail = "kept the request waiting beyond its grpc-timeout";
        Err(Refusal::new(counters, Reason::QueueTimeout, detail).retry_after(LATE_RETRY))
    }
}

/// Why a request has got no turn.
#[derive(Clone, Copy)]
pub(crate) enum NoTurn {
    NoRoom,
    PushedOut,
    TimedOut,
}

impl NoTurn {
    pub(crate) fn reason(self) -> Reason {
        match self {
            Self::NoRoom | Self::PushedOut => Reason::QueueFull,
            Self::TimedOut => Reason::QueueTimeout,
        }
    }
}

impl Counters {
    /// Waits for `event`, as one of this limit's waiters. It gives `None` at `until`, and a
    /// refusal at the client's deadline or the emergency block.
    #[expect(
        clippy::manual_async_fn,
        reason = "each waiter would keep the arguments twice"
    )]
    pub(crate) fn wait<T>(
        self: &Arc<Self>,
        until: Instant,
        deadline: Deadline,
        mut event: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> impl Future<Output = Result<Option<T>, Refusal>> {
        async move {
            let _waiter = self.count_waiter();
            let mut blocked = pin!(self.switch.until_on());
            let mut timer = pin!(sleep_until(deadline.cut(until)));
            let outcome = poll_fn(|cx| {
                if blocked.as_mut().poll(cx).is_ready() {
                    return Poll::Ready(Err(Refusal::blocked(self)));
                }
                match event(cx) {
                    Poll::Ready(value) => Poll::Ready(Ok(Some(value))),
                    Poll::Pending => timer.as_mut().poll(cx).map(|()| Ok(None)),
                }
            });
            let value = outcome.await?;
            deadline.check(self).map(|()| value)
        }
    }

    /// [Waits](Self::wait) for the turn of a request that has entered some slots, if it was queued.
    pub(crate) async fn wait_for_turn(
        self: &Arc<Self>,
        entered: Entered,
        max_wait: Duration,
        deadline: Deadline,
    ) -> Result<Result<Permit, NoTurn>, Refusal> {
        Ok(match entered {
            Entered::In(turn) => Ok(turn),
            Entered::Refused(_) | Entered::NoRoomForKey => Err(NoTurn::NoRoom),
            Entered::Queued(place) => {
                let until = deadline_after(max_wait);
                match self.wait(until, deadline, |cx| place.poll_turn(cx)).await? {
                    Some(true) => Ok(place),
                    Some(false) => Err(NoTurn::PushedOut),
                    None => Err(NoTurn::TimedOut),
                }
            }
        })
    }
}

/// Up to eight digits, and a unit.
fn parse_grpc_timeout(text: &str) -> Option<Duration> {
    let (digits, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let is_number = digits.len() <= 8 && digits.bytes().all(|byte| byte.is_ascii_digit());
    let count: u32 = digits.parse().ok().filter(|_| is_number)?;
    let unit = match unit {
        "H" => Duration::from_secs(3_600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    Some(unit * count)
}
