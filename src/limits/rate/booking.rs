//! Lets a request wait for tokens, which it books ahead.
//!
//! A request gets its place in the queue before it books. The other way round, one that then found
//! the queue full could not give its tokens back once another thread had booked behind it, and a
//! flood would burn the whole allowance.
//!
//! Bookings are in order of arrival and final. So where keys or criticality decide who is next,
//! waiters wait at a turnstile, and only the one in it books.

use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::local::Short;
use super::{RateLimit, Receipt, SharedTokens, TokenAsk};
use crate::algorithm::{
    Level, Nanos, Now, Permit, Queue, Shortfall, SlotAsk, Slots, deadline_after, nanos,
};
use crate::limits::store::{BucketId, OnFailure, SharedAnswer};
use crate::limits::{Answer, Need};
use crate::middleware::options::{Deadline, NoTurn, Refusal};

/// The turnstile lets the next one in this long before its tokens are due, so that a late timer
/// loses none.
const AHEAD: Duration = Duration::from_millis(3);
/// Through a store, this many book at once, or the round trips would set the pace.
const SHARED_AT_ONCE: u64 = 8;

/// A request that is to book tokens of one bucket ahead.
pub(crate) struct Booking {
    limit: Arc<RateLimit>,
    ask: TokenAsk,
    shared: Option<Box<SharedTokens>>,
    /// It has a place among those who wait in order of arrival. The others go to the turnstile.
    has_place: bool,
}

impl Booking {
    /// For a request whose bucket is short, or has waiters. It is refused unless it may wait.
    #[cold]
    pub(super) fn or_refuse(
        limit: &Arc<RateLimit>,
        ask: &TokenAsk,
        short: Option<Short>,
        shared: Option<Box<SharedTokens>>,
    ) -> Answer {
        let (state, queue) = (&limit.state, limit.queue);
        let may_wait = |level: Level| {
            !level.quota.is_closed() && level.reset <= queue.max_wait && queue.len > 0
        };
        let (mut retry, status) = match short {
            None => (0, None),
            Some((Shortfall::Short(level), status))
                if may_wait(level) && status.banned_for == 0 =>
            {
                (level.reset, Some(status))
            }
            Some(short) => {
                let id = shared.as_ref().map(|shared| &shared.id);
                return Answer::Refuse(limit.refuse(short, ask, id));
            }
        };
        let mut booking = Box::new(Self {
            limit: limit.clone(),
            ask: *ask,
            shared,
            has_place: false,
        });
        if ask.flow.is_none() || state.counters.watches() {
            booking.has_place = state.waiting.enter(ask.key, queue.len);
            if booking.has_place {
                return Answer::Need(Need::Booking(booking));
            }
        } else {
            let (turnstile, ask, queue) = booking.turnstile();
            if turnstile.foresee(&ask, &queue).is_none() {
                return Answer::Need(Need::Booking(booking));
            }
            retry = retry.max(turnstile.next_retry(ask.whose, &queue));
        }
        // Only a key that has filled its own queue has gone over, and not one that others crowd out.
        let has_filled = ask.flow.is_some() || state.waiting.counts(ask.key).0 >= queue.len;
        if has_filled && !state.finds_no_room(ask) {
            let known = || state.status(ask.key);
            let (status, id) = (status.unwrap_or_else(known), booking.id());
            let ban = (status.pending == 0).then(|| limit.ban(ask, status, id));
            retry = retry.max(ban.flatten().unwrap_or(0));
        }
        Answer::Refuse(booking.refusal(NoTurn::NoRoom, retry))
    }

    /// Waits for its turn, books, and sleeps until the tokens have arrived.
    pub(crate) async fn wait(self: Box<Self>, deadline: Deadline) -> Result<Answer, Refusal> {
        let (mut turn, mut max_wait) = (None, self.limit.queue.max_wait);
        if !self.has_place {
            let since = Instant::now();
            turn = Some(self.wait_for_turn(deadline).await?);
            // With no bound, there is none afterwards either.
            if max_wait != Nanos::MAX {
                max_wait = max_wait.saturating_sub(nanos(since.elapsed()));
            }
        }
        // Declared after the turn, it gives its tokens back before the next one books.
        let Some((wait, receipt)) = self.book(max_wait).await? else {
            return Ok(Answer::Pass);
        };
        let counters = &self.limit.state.counters;
        if wait > 0 && !counters.watches() {
            let wait = Duration::from_nanos(wait);
            let mut nearly_due = pin!(sleep(wait.saturating_sub(AHEAD)));
            let due = counters.wait(deadline_after(wait), deadline, |cx| {
                turn.take_if(|_| wait <= AHEAD || nearly_due.as_mut().poll(cx).is_ready());
                Poll::<()>::Pending
            });
            due.await?;
        }
        Ok(Answer::Tokens(receipt))
    }

    /// How long until the tokens are there, and their receipt. `None` if it passes uncharged.
    async fn book(&self, max_wait: Nanos) -> Result<Option<(Nanos, Receipt)>, Refusal> {
        let (state, ask) = (&self.limit.state, &self.ask);
        if let Some(shared) = &self.shared {
            match shared.round_trip(max_wait).await {
                SharedAnswer::Granted(grant) => {
                    return Ok(Some((grant.wait, shared.receipt(grant))));
                }
                SharedAnswer::Refused(shortfall, status) => {
                    return Err(self.limit.refuse((shortfall, status), ask, self.id()));
                }
                SharedAnswer::Away(OnFailure::Admit) => return Ok(None),
                SharedAnswer::Away(OnFailure::Reject) => {
                    return Err(Refusal::store_unavailable(&state.counters));
                }
                SharedAnswer::Away(OnFailure::Local) => {}
            }
        }
        let limit = &self.limit;
        match limit.take(ask, ask.within(max_wait), &mut Now::default()) {
            Ok((grant, noted)) => Ok(Some((
                grant.wait,
                Receipt::of(limit, ask, grant, noted, None),
            ))),
            Err(short) => Err(limit.refuse(short, ask, self.id())),
        }
    }

    fn id(&self) -> Option<&BucketId> {
        self.shared.as_ref().map(|shared| &shared.id)
    }

    async fn wait_for_turn(&self, deadline: Deadline) -> Result<Permit, Refusal> {
        let (turnstile, ask, queue) = self.turnstile();
        let (counters, entered) = (&self.limit.state.counters, turnstile.enter(&ask, &queue));
        let turn = counters.wait_for_turn(entered, Duration::from_nanos(queue.max_wait), deadline);
        turn.await?
            .map_err(|no_turn| self.refusal(no_turn, turnstile.next_retry(ask.whose, &queue)))
    }

    fn turnstile(&self) -> (&Arc<Slots>, SlotAsk, Queue) {
        let RateLimit {
            state,
            queue,
            store,
            ..
        } = &*self.limit;
        let at_once = store.as_ref().map_or(1, |_| SHARED_AT_ONCE);
        let new = || Slots::turnstile(at_once, state.counters.clock);
        let flow = self.ask.flow.unwrap_or_default();
        // The one in the turnstile waits too.
        let len = queue.len.saturating_sub(1);
        (
            state.turnstile.get_or_init(new),
            SlotAsk::new(self.ask.key, self.ask.cost, flow),
            Queue { len, ..*queue },
        )
    }

    fn refusal(&self, no_turn: NoTurn, retry: Nanos) -> Refusal {
        let why = match no_turn {
            NoTurn::NoRoom => "has no room for more waiting requests",
            NoTurn::PushedOut => "another request has taken this one's place",
            NoTurn::TimedOut => "its turn did not come in time",
        };
        let (state, unit) = (&self.limit.state, self.limit.state.unit.plural());
        Refusal::new(
            &state.counters,
            no_turn.reason(),
            format_args!("is short of {unit}, and {why}"),
        )
        .retry_after(Duration::from_nanos(retry))
    }
}

impl Drop for Booking {
    fn drop(&mut self) {
        if self.has_place {
            self.limit.state.waiting.leave(self.ask.key);
        }
    }
}
