//! The side of the store that requests call, from any thread or runtime.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use futures_util::future::ready;
use redis::RedisResult;
use tokio::sync::{mpsc, oneshot};

use super::cause::{KEY_DENIED, describe, is_key_denied};
use super::debt::{Taken, Verdict, hopeless};
use super::key_name::KeyNames;
use super::link::{Link, SILENT, Session};
use super::offline::{Offline, Use};
use super::pipe::Pipe;
use super::stats::Counters;
use super::table::Table;
use crate::OnFailure;
use crate::algorithm::{Ask, KeyStatus, Lock};
use crate::limits::store::{BucketId, Evidence, Refund, SharedAnswer, SharedGrant, SharedReply};

/// What requests and the store's thread share.
pub(super) struct Client {
    pub names: KeyNames,
    pub timeout: Duration,
    pub on_failure: OnFailure,
    pub table: Lock<Table<Reply>>,
    pub offline: Lock<Offline>,
    pub link: Link,
    pub pipe: Pipe,
    pub counters: Counters,
    /// The keys whose slots it tends.
    pub shared_keys: AtomicU32,
    /// How many buckets one command may visit.
    pub group_size: usize,
    /// Since the last look at how Redis evicts.
    pub has_used_calendars: AtomicBool,
    pub logged_no_room: AtomicBool,
    pub logged_no_notes: AtomicBool,
    pub logged_unreadable_key: AtomicBool,
    pub logged_denied_key: AtomicBool,
    /// Bounded by the table, which asks for one task per bucket.
    pub jobs: mpsc::UnboundedSender<Job>,
}

pub(super) enum Job {
    Serve(Vec<BucketId>),
    Run(BoxFuture<'static, ()>),
    Close,
}

/// Dropping it leaves the request to the fallback.
pub(super) type Reply = oneshot::Sender<SharedAnswer>;

impl Client {
    pub(super) fn foresee(
        self: &Arc<Self>,
        id: &BucketId,
        ask: Ask,
        evidence: Evidence,
    ) -> Option<SharedAnswer> {
        if let Some(shortfall) = hopeless(id.quota, ask.cost) {
            return Some(SharedAnswer::Refused(shortfall, KeyStatus::default()));
        }
        if self.is_free(id, ask) {
            return None;
        }
        if self.link.is_away() {
            let look = Ask { peek: true, ..ask };
            return (evidence == Evidence::Any).then(|| self.without_redis(id, look))?;
        }
        let foreseen = self.table.lock().foresee(id, ask, evidence, Instant::now());
        match foreseen? {
            Verdict::Refused(shortfall, status) => Some(SharedAnswer::Refused(shortfall, status)),
            Verdict::Granted { .. } => None,
        }
    }

    pub(super) fn take(self: &Arc<Self>, id: BucketId, ask: Ask) -> SharedReply {
        let at_once = |answer| SharedReply::Left(ready(answer));
        if let Some(shortfall) = hopeless(id.quota, ask.cost) {
            return at_once(SharedAnswer::Refused(shortfall, KeyStatus::default()));
        }
        if self.is_free(&id, ask) {
            return at_once(SharedAnswer::Granted(SharedGrant {
                wait: 0,
                level: self.table.lock().level(&id, Instant::now()),
                refund: Refund::default(),
            }));
        }
        if self.link.is_away() {
            return at_once(self.fall_back(&id, ask));
        }
        let (mut table, now) = (self.table.lock(), Instant::now());
        if let Some(verdict) = table.decide(&id, ask, now) {
            drop(table);
            return at_once(self.answer(id, verdict, Self::refund));
        }
        let (reply, answer) = oneshot::channel();
        if !table.enqueue(&id, ask, reply, now) {
            drop(table);
            return at_once(self.overflow(&id, ask));
        }
        // Weak, so that the queue goes with the thread and no request is left waiting.
        let (client, on_failure) = (Arc::downgrade(self), self.on_failure(&id));
        let unsent = SendOnDrop(client.clone());
        SharedReply::Right(Box::pin(async move {
            drop(unsent);
            let answer = answer.await.ok();
            answer
                .or_else(|| Some(client.upgrade()?.fall_back(&id, ask)))
                .unwrap_or(SharedAnswer::Away(on_failure))
        }))
    }

    pub(super) fn deliver(self: &Arc<Self>, id: &BucketId, reply: Reply, verdict: Verdict) {
        let answer = self.answer(id.clone(), verdict, Self::refund);
        reply.send(answer).ok();
    }

    /// Notes something for Redis in the table, and has it sent.
    pub(super) fn tell<T>(&self, note: impl FnOnce(&mut Table<Reply>, Instant) -> T) -> T {
        let noted = note(&mut self.table.lock(), Instant::now());
        self.send_due();
        noted
    }

    pub(super) fn charge(&self, id: &BucketId, cost: u64) -> Result<(), OnFailure> {
        let is_noted =
            || !self.link.is_away() && self.tell(|table, now| table.charge(id, cost, now));
        if cost == 0 || id.quota.is_closed() || is_noted() {
            return Ok(());
        }
        self.counters.fallbacks.add_one();
        if id.quota.calendar().is_none() {
            return Err(self.on_failure(id));
        }
        self.decide_offline(id, Ask::owed(cost));
        Ok(())
    }

    /// The name of the notes that go with a bucket, if its terms need any.
    pub(super) fn notes_of(&self, id: &BucketId) -> Option<String> {
        let (terms, is_calendar) = (id.terms, id.quota.calendar().is_some());
        (is_calendar || terms.has_plans || terms.has_bans || terms.is_provisional).then_some(())?;
        let notes = self.names.of_notes(&id.name);
        if notes.is_none() && !self.logged_no_notes.swap(true, Relaxed) {
            tracing::warn!(
                key = id.name,
                "on a cluster, bans and past usage are not kept for a name with a stray brace: rename the limit or the prefix"
            );
        }
        notes
    }

    /// Counts and reports a call that failed, or that got no reply in time.
    pub(super) fn unless_failed<T>(
        &self,
        session: &Session,
        key: &str,
        reply: Option<RedisResult<T>>,
    ) -> Option<T> {
        match reply {
            Some(Ok(value)) => return Some(value),
            // Other limits may still work. If none does, the health check finds that out.
            Some(Err(error)) if is_key_denied(&error) => {
                log_bad_key(&self.logged_denied_key, key, KEY_DENIED)
            }
            Some(Err(error)) => self.link.report(session, &describe(&error)),
            None => self.link.report(session, SILENT),
        }
        self.counters.failures.add_one();
        None
    }

    fn on_failure(&self, id: &BucketId) -> OnFailure {
        id.terms.on_failure.unwrap_or(self.on_failure)
    }

    /// Only a ban can refuse what costs nothing.
    fn is_free(&self, id: &BucketId, ask: Ask) -> bool {
        ask.cost == 0 && !id.terms.has_bans
    }

    fn answer(
        self: &Arc<Self>,
        id: BucketId,
        verdict: Verdict,
        refund: fn(&Self, &BucketId, Taken),
    ) -> SharedAnswer {
        match verdict {
            Verdict::Refused(shortfall, status) => SharedAnswer::Refused(shortfall, status),
            Verdict::Granted { taken, wait, level } => {
                let client = Arc::downgrade(self);
                let refund = Box::new(move || {
                    if let Some(client) = Weak::upgrade(&client) {
                        refund(&client, &id, taken);
                    }
                });
                SharedAnswer::Granted(SharedGrant {
                    wait,
                    level,
                    refund: Refund(Some(refund)),
                })
            }
        }
    }

    fn refund(&self, id: &BucketId, taken: Taken) {
        self.tell(|table, now| table.refund(id, taken, now));
    }

    fn refund_offline(&self, id: &BucketId, taken: Taken) {
        self.offline.lock().add(id, Use::undoing(taken));
    }

    fn fall_back(self: &Arc<Self>, id: &BucketId, ask: Ask) -> SharedAnswer {
        self.counters.fallbacks.add_one();
        let answer = self.without_redis(id, ask);
        answer.unwrap_or_else(|| self.admit_or_reject(id))
    }

    /// `None` if a calendar quota neither refuses nor counts the request.
    fn without_redis(self: &Arc<Self>, id: &BucketId, mut ask: Ask) -> Option<SharedAnswer> {
        let on_failure = self.on_failure(id);
        if id.quota.calendar().is_none() || on_failure == OnFailure::Reject {
            return Some(SharedAnswer::Away(on_failure));
        }
        ask.is_owed = on_failure == OnFailure::Admit;
        // It cannot tell how many tokens are pending, so it bans no one who may be innocent.
        let status = KeyStatus {
            pending: u64::MAX * u64::from(id.terms.is_provisional),
            ..KeyStatus::default()
        };
        let verdict = self.decide_offline(id, ask)?.with(status);
        Some(self.answer(id.clone(), verdict, Self::refund_offline))
    }

    fn decide_offline(&self, id: &BucketId, ask: Ask) -> Option<Verdict> {
        let verdict = self.offline.lock().decide(id, ask, Instant::now());
        if verdict.is_none() && !ask.peek && !self.logged_no_room.swap(true, Relaxed) {
            tracing::error!(
                "Redis is away, and the use of no more keys can be held: further keys are refused, or go uncounted where `on_failure` is admit"
            );
        }
        verdict
    }

    /// Redis is not away, so local buckets would hand a second allowance to whoever fills the pipe.
    fn overflow(self: &Arc<Self>, id: &BucketId, ask: Ask) -> SharedAnswer {
        if self.on_failure(id) == OnFailure::Admit {
            return self.fall_back(id, ask);
        }
        self.counters.fallbacks.add_one();
        self.admit_or_reject(id)
    }

    fn admit_or_reject(&self, id: &BucketId) -> SharedAnswer {
        SharedAnswer::Away(match self.on_failure(id) {
            OnFailure::Admit => OnFailure::Admit,
            OnFailure::Local | OnFailure::Reject => OnFailure::Reject,
        })
    }

    fn send_due(&self) {
        let due = self.table.lock().take_due();
        if !due.is_empty()
            && let Err(mpsc::error::SendError(unsent)) = self.jobs.send(Job::Serve(due))
        {
            self.abandon(unsent);
        }
    }

    /// Leaves those who wait for a job to the fallback.
    pub(super) fn abandon(&self, job: Job) {
        if let Job::Serve(ids) = job {
            for id in ids {
                let behind = self.table.lock().give_up(&id, 0, Instant::now());
                drop(behind);
            }
        }
    }
}

/// A request makes all its asks of one stage before it awaits any, so they go to Redis together.
struct SendOnDrop(Weak<Client>);

impl Drop for SendOnDrop {
    fn drop(&mut self) {
        self.0.upgrade().inspect(|client| client.send_due());
    }
}

pub(super) fn log_bad_key(logged: &AtomicBool, key: &str, problem: &str) {
    if !logged.swap(true, Relaxed) {
        tracing::warn!(
            key,
            problem,
            "bad key in Redis; further ones are only counted"
        );
    }
}
