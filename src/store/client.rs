//! The side of the store that requests call, from any thread or runtime.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};

use super::debt::{Taken, Verdict, hopeless};
use super::key_name::KeyNames;
use super::link::Link;
use super::pipe::Pipe;
use super::stats::Counters;
use super::table::Table;
use crate::OnFailure;
use crate::limiter::{Ask, Lock};
use crate::limits::rate::{BucketId, Evidence, Refund, SharedAnswer, SharedGrant, SharedReply};

/// What requests and the store's thread share.
pub(super) struct Client {
    pub names: KeyNames,
    pub timeout: Duration,
    pub on_failure: OnFailure,
    pub table: Lock<Table<Reply>>,
    pub link: Link,
    pub pipe: Pipe,
    pub counters: Counters,
    pub logged_unreadable_key: AtomicBool,
    pub logged_denied_key: AtomicBool,
    /// Bounded by the table, which asks for one task per bucket.
    pub jobs: mpsc::UnboundedSender<Job>,
}

pub(super) enum Job {
    Serve(BucketId),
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
            return SharedReply::Now(SharedAnswer::Refused(shortfall));
        }
        if ask.cost > 0 && self.link.is_away() {
            return SharedReply::Now(self.fall_back());
        }
        let mut table = self.table.lock();
        let now = Instant::now();
        if ask.cost == 0 {
            return SharedReply::Now(SharedAnswer::Granted(SharedGrant {
                wait: 0,
                level: table.level(&id, now),
                refund: Refund::default(),
            }));
        }
        if let Some(verdict) = table.decide(&id, ask, now) {
            drop(table);
            return SharedReply::Now(self.answer(id, verdict));
        }
        let (reply, answer) = oneshot::channel();
        let needs_task = table.enqueue(&id, ask, reply, now);
        drop(table);
        match needs_task {
            None => return SharedReply::Now(self.overflow()),
            Some(true) => self.start_task(id),
            Some(false) => {}
        }
        // Weak, so that the queue goes with the thread and no request is left waiting.
        let (client, on_failure) = (Arc::downgrade(self), self.on_failure);
        SharedReply::Later(Box::pin(async move {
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
        let needs_task = self.table.lock().refund(&id, taken, Instant::now());
        if needs_task {
            self.start_task(id);
        }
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

    /// Redis is not away, so local buckets would hand a second allowance to whoever fills the line.
    fn overflow(&self) -> SharedAnswer {
        self.counters.fallbacks.add_one();
        SharedAnswer::Away(match self.on_failure {
            OnFailure::Admit => OnFailure::Admit,
            OnFailure::Local | OnFailure::Reject => OnFailure::Reject,
        })
    }

    fn start_task(&self, id: BucketId) {
        if let Err(mpsc::error::SendError(Job::Serve(id))) = self.jobs.send(Job::Serve(id)) {
            self.table.lock().give_up(&id, 0, Instant::now());
        }
    }
}
