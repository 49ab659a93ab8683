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
use super::pipe::Pipe;
use super::stats::Counters;
use super::table::Table;
use crate::OnFailure;
use crate::algorithm::{Ask, Lock};
use crate::limits::store::{BucketId, Evidence, Refund, SharedAnswer, SharedGrant, SharedReply};

/// What requests and the store's thread share.
pub(super) struct Client {
    pub names: KeyNames,
    pub timeout: Duration,
    pub on_failure: OnFailure,
    pub table: Lock<Table<Reply>>,
    pub link: Link,
    pub pipe: Pipe,
    pub counters: Counters,
    /// The keys whose slots it tends.
    pub shared_keys: AtomicU32,
    /// How many buckets one command may visit.
    pub group_size: usize,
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
        &self,
        id: &BucketId,
        ask: Ask,
        evidence: Evidence,
    ) -> Option<SharedAnswer> {
        if let Some(shortfall) = hopeless(id.quota, ask.cost) {
            return Some(SharedAnswer::Refused(shortfall));
        }
        if ask.cost == 0 {
            return None;
        }
        if self.link.is_away() {
            return (evidence == Evidence::Any).then_some(SharedAnswer::Away(self.on_failure));
        }
        match self
            .table
            .lock()
            .foresee(id, ask, evidence, Instant::now())?
        {
            Verdict::Refused(shortfall) => Some(SharedAnswer::Refused(shortfall)),
            Verdict::Granted { .. } => None,
        }
    }

    pub(super) fn take(self: &Arc<Self>, id: BucketId, ask: Ask) -> SharedReply {
        if let Some(shortfall) = hopeless(id.quota, ask.cost) {
            return SharedReply::Left(ready(SharedAnswer::Refused(shortfall)));
        }
        if ask.cost > 0 && self.link.is_away() {
            return SharedReply::Left(ready(self.fall_back()));
        }
        let mut table = self.table.lock();
        let now = Instant::now();
        if ask.cost == 0 {
            return SharedReply::Left(ready(SharedAnswer::Granted(SharedGrant {
                wait: 0,
                level: table.level(&id, now),
                refund: Refund::default(),
            })));
        }
        if let Some(verdict) = table.decide(&id, ask, now) {
            drop(table);
            return SharedReply::Left(ready(self.answer(id, verdict)));
        }
        let (reply, answer) = oneshot::channel();
        if !table.enqueue(&id, ask, reply, now) {
            return SharedReply::Left(ready(self.overflow()));
        }
        // Weak, so that the queue goes with the thread and no request is left waiting.
        let (client, on_failure) = (Arc::downgrade(self), self.on_failure);
        let unsent = SendOnDrop(client.clone());
        SharedReply::Right(Box::pin(async move {
            drop(unsent);
            let answer = answer.await.ok();
            answer
                .or_else(|| Some(client.upgrade()?.fall_back()))
                .unwrap_or(SharedAnswer::Away(on_failure))
        }))
    }

    pub(super) fn deliver(self: &Arc<Self>, id: &BucketId, reply: Reply, verdict: Verdict) {
        let answer = self.answer(id.clone(), verdict);
        reply.send(answer).ok();
    }

    pub(super) fn refund(&self, id: BucketId, taken: Taken) {
        self.table.lock().refund(&id, taken, Instant::now());
        self.send_due();
    }

    pub(super) fn charge(&self, id: &BucketId, cost: u64) -> Result<(), OnFailure> {
        if cost == 0 || id.quota.is_closed() {
            return Ok(());
        }
        if self.link.is_away() || !self.table.lock().charge(id, cost, Instant::now()) {
            self.counters.fallbacks.add_one();
            return Err(self.on_failure);
        }
        self.send_due();
        Ok(())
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

    fn answer(self: &Arc<Self>, id: BucketId, verdict: Verdict) -> SharedAnswer {
        match verdict {
            Verdict::Refused(shortfall) => SharedAnswer::Refused(shortfall),
            Verdict::Granted { taken, wait, level } => {
                let client = Arc::downgrade(self);
                let refund = Box::new(move || {
                    if let Some(client) = Weak::upgrade(&client) {
                        client.refund(id, taken);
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

    fn fall_back(&self) -> SharedAnswer {
        self.counters.fallbacks.add_one();
        SharedAnswer::Away(self.on_failure)
    }

    /// Redis is not away, so local buckets would hand a second allowance to whoever fills the pipe.
    fn overflow(&self) -> SharedAnswer {
        self.counters.fallbacks.add_one();
        SharedAnswer::Away(match self.on_failure {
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
