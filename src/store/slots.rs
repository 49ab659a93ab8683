//! Keeps one key's share of a fleet's slots in step with what its requests need.
//!
//! An instance holds slots in Redis as a whole, and hands them from one of its requests to the next
//! with no call. It lowers its own limit before it gives any back, so the fleet's is never exceeded.
//!
//! It renews them twice a second, and more often while requests wait.
//!
//! - A freed slot takes a round trip to go back to Redis. Instances with waiters ask for it at least every
//!   50 ms, and a refusal stands for 10 ms.
//! - Slots that cannot be divided go round the instances that wait, for 50 to 250 ms each, or for as long as
//!   a request takes.
//! - With many keys in use, each asks more seldom, down to once in 2 s.
//! - With `reclaim_stalled`, a stalled client also loses its slot to another instance's waiter.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::client::Client;
use super::program::Program;
use crate::OnFailure;
use crate::algorithm::{KeyShare, ShareState};

static SLOTS: Program = Program::new(concat!(
    include_str!("rights.lua"),
    include_str!("slots.lua")
));

/// After this long without a word from a holder, its slots are free.
const LIFE: Duration = Duration::from_secs(7);
const RENEWAL: Duration = Duration::from_millis(500);
/// How long nothing is given out after Redis has lost the holders.
const FREEZE: Duration = Duration::from_millis(600);
/// With waiters, this often it learns of slots that others have freed, and of others that wait.
const WHILE_WAITING: Duration = Duration::from_millis(50);
/// The first pause while slots of its fair share are about to come back from others.
const WHILE_DUE: Duration = Duration::from_millis(4);
/// How long a refusal stands for the requests that follow it.
const AFTER_REFUSAL: Duration = Duration::from_millis(10);
const WHILE_STALLED: Duration = Duration::from_millis(100);
/// With many keys each asks more seldom, so that together they keep to this pace.
const PER_KEY: Duration = Duration::from_micros(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// Lua's numbers are exact up to here.
const MOST: u64 = 1 << 50;

struct Holder {
    client: Arc<Client>,
    key: String,
    name: String,
    key_state: KeyShare,
    /// When Redis last listed it, unless it has since been taken off the list.
    listed: Option<Instant>,
    is_falling_back: bool,
    on_failure: OnFailure,
}

/// Runs until the key has no requests, and Redis has its slots back.
pub(super) async fn tend(
    client: Arc<Client>,
    key: String,
    key_state: KeyShare,
    on_failure: OnFailure,
) {
    client.shared_keys.fetch_add(1, Relaxed);
    let mut holder = Holder {
        name: format!("{:016x}", super::random()),
        client,
        key,
        key_state,
        listed: None,
        is_falling_back: false,
        on_failure,
    };
    let mut due_pause = WHILE_DUE;
    loop {
        let (booked, is_due) = holder.exchange().await;
        let may_be_listed = holder.listed.is_some_and(|at| at.elapsed() < LIFE);
        if !may_be_listed && holder.key_state.end_if_idle() {
            break;
        }
        due_pause = if is_due { due_pause } else { WHILE_DUE };
        let need = holder.key_state.need();
        let pause = match need {
            ShareState {
                has_waiters: true, ..
            } if is_due => due_pause,
            ShareState {
                has_waiters: true, ..
            } => WHILE_WAITING,
            ShareState { is_short: true, .. } => AFTER_REFUSAL,
            ShareState {
                has_stalled: true, ..
            } => WHILE_STALLED,
            _ if holder.is_falling_back => WHILE_STALLED,
            _ => RENEWAL,
        };
        due_pause = (due_pause + due_pause / 4).min(WHILE_WAITING);
        let crowd = PER_KEY.saturating_mul(holder.client.shared_keys.load(Relaxed));
        let booked = booked.filter(|_| holder.listed.is_some());
        let news = poll_fn(|cx| holder.key_state.poll_news(booked, cx));
        timeout(pause.max(crowd.min(LONGEST_PAUSE)), news)
            .await
            .ok();
    }
    holder.client.shared_keys.fetch_sub(1, Relaxed);
}

impl Holder {
    /// Gives the slots that Redis has booked for it, and whether its fair share is more.
    async fn exchange(&mut self) -> (Option<u64>, bool) {
        let client = self.client.clone();
        let room = client.pipe.room().await;
        let Some(session) = client.link.session(client.timeout).await else {
            self.key_state.declare(false);
            return self.fall_back();
        };
        // What it allowed itself during an outage was never booked.
        let need = self.key_state.declare(self.is_falling_back);
        let is_listed = self.listed.is_some() && !self.is_falling_back;
        let numbers = [
            need.total,
            need.has,
            need.wants,
            need.least,
            is_listed.into(),
        ];
        let call = SLOTS
            .on([&self.key])
            .arg(&self.name)
            .arg(&numbers.map(|it| it.min(MOST)));
        let call = call.arg(&[LIFE, FREEZE].map(|time| time.as_millis() as u64));
        self.listed = self.listed.or_else(|| Some(Instant::now()));
        let mut connection = session.connection.clone();
        let reply = std::pin::pin!(connection.eval::<(u64, u64, bool)>(&call));
        client.counters.round_trips.add_one();
        let reply = room.reply(client.timeout, reply).await;
        let Some((booked, share, is_wanted)) = client.unless_failed(&session, &self.key, reply)
        else {
            return self.fall_back();
        };
        self.is_falling_back = false;
        self.listed = (booked > 0 || need.wants > 0).then(Instant::now);
        self.key_state.grant(booked.min(share), is_wanted);
        (Some(booked), booked < share)
    }

    fn fall_back(&mut self) -> (Option<u64>, bool) {
        let need = self.key_state.need();
        if need.has_waiters {
            self.client.counters.fallbacks.add_one();
        }
        self.is_falling_back = true;
        let limit = match self.on_failure {
            OnFailure::Local => need.total,
            OnFailure::Admit => u64::MAX,
            OnFailure::Reject => 0,
        };
        self.key_state.grant(limit, false);
        (None, false)
    }
}
