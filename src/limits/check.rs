//! A limit that some function decides: a user's own, or the address lists.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, poll_fn};
use sync_wrapper::SyncWrapper;
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::{Answer, Guard, Need};
use crate::algorithm::{Headcount, Queue, deadline_after};
use crate::middleware::options::{Counters, Deadline, Refusal};
use crate::rejection::{Reason, Rejection};

const DEFAULT_QUEUE: usize = 10_000;
const DEFAULT_MAX_WAIT: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(1);

/// What the function of a [`CheckLayer`](crate::CheckLayer) says about a request.
#[must_use]
pub struct Verdict(Kind);

enum Kind {
    Admit(Option<Guard>),
    /// It gets the limit's name and options later.
    Refuse(Rejection),
    Later(BoxFuture<'static, Verdict>),
    Panicked,
}

impl Verdict {
    /// The request may go on.
    pub fn admit() -> Self {
        Self(Kind::Admit(None))
    }

    /// The request may go on. `guard` is dropped when its response has ended, when another limit
    /// refuses it, or when its client leaves.
    pub fn admit_with(guard: impl Send + 'static) -> Self {
        Self(Kind::Admit(Some(SyncWrapper::new(Box::new(guard)))))
    }

    /// Refuses with the reason's status. The message goes to the client.
    ///
    /// With a 429 or a 503, the client is told to retry in a second.
    pub fn refuse(reason: Reason, message: impl Into<String>) -> Self {
        Self(Kind::Refuse(Rejection::new(reason, "", message)))
    }

    /// Sets when a refused client should try again. Other verdicts stay as they are.
    pub fn retry_after(self, wait: Duration) -> Self {
        match self.0 {
            Kind::Refuse(rejection) => Self(Kind::Refuse(rejection.with_retry_after(wait))),
            _ => self,
        }
    }

    /// The verdict is what `verdict` gives. It is dropped, perhaps before its first poll, if the
    /// request is refused or leaves meanwhile.
    pub fn later(verdict: impl Future<Output = Self> + Send + 'static) -> Self {
        Self(Kind::Later(verdict.boxed()))
    }
}

impl fmt::Debug for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Kind::Admit(_) => f.write_str("Admit"),
            Kind::Refuse(it) => f.debug_tuple("Refuse").field(&it.message()).finish(),
            Kind::Later(_) | Kind::Panicked => f.write_str("Later"),
        }
    }
}

/// Turns verdicts into answers, and bounds the waits for them.
#[derive(Clone, Debug)]
pub(crate) struct Check {
    pub counters: Arc<Counters>,
    pub queue: Queue,
    waiting: Arc<Headcount>,
}

impl Check {
    pub(crate) fn new(counters: Arc<Counters>) -> Self {
        let mut queue = Queue::default();
        queue.set(DEFAULT_QUEUE, DEFAULT_MAX_WAIT);
        let waiting = Arc::default();
        Self {
            counters,
            queue,
            waiting,
        }
    }

    /// A panic is a refusal, so that it costs no connection, and does no harm in watch mode.
    pub(crate) fn ask(&self, verdict: impl FnOnce() -> Verdict) -> Answer {
        let verdict = catch_unwind(AssertUnwindSafe(verdict));
        self.answer(verdict.unwrap_or(Verdict(Kind::Panicked)))
    }

    fn answer(&self, Verdict(kind): Verdict) -> Answer {
        match kind {
            Kind::Admit(guard) => guard.map_or(Answer::Pass, Answer::Guard),
            Kind::Refuse(said) => {
                let message = said.message().to_owned();
                let mut refusal = Refusal::with_message(&self.counters, said.reason(), message);
                refusal.rejection.details_mut().retry_after = said.retry_after();
                Answer::Refuse(refusal)
            }
            Kind::Panicked => Answer::Refuse(self.refusal(Reason::CheckFailed, "has failed")),
            Kind::Later(verdict) => self.line_up(verdict),
        }
    }

    fn line_up(&self, verdict: BoxFuture<'static, Verdict>) -> Answer {
        if !self.waiting.enter(None, self.queue.len) {
            let detail = "has no room for more requests that wait for its answer";
            return Answer::Refuse(self.refusal(Reason::QueueFull, detail));
        }
        let check = self.clone();
        let pending = Box::new(PendingCheck { check, verdict });
        match (self.counters.watches(), Handle::try_current()) {
            (false, _) => Answer::Need(Need::Check(pending)),
            // The task's output has the user's guard, and lives as long as this handle.
            (true, Ok(runtime)) => Answer::guard(runtime.spawn(pending.watch())),
            (true, Err(_)) => Answer::Pass,
        }
    }

    fn refusal(&self, reason: Reason, detail: &str) -> Refusal {
        Refusal::new(&self.counters, reason, detail).retry_after(RETRY)
    }
}

/// A verdict that is yet to come, and its place among those that the check waits for.
pub(crate) struct PendingCheck {
    check: Check,
    verdict: BoxFuture<'static, Verdict>,
}

impl PendingCheck {
    pub(crate) async fn wait(mut self: Box<Self>, deadline: Deadline) -> Result<Answer, Refusal> {
        // One that is there at once, as from a cache, is no wait.
        if let Some(answer) = poll_fn(|cx| self.poll(cx)).now_or_never() {
            return Ok(answer);
        }
        let (counters, until) = (self.check.counters.clone(), deadline_after(self.max_wait()));
        let answer = counters.wait(until, deadline, |cx| self.poll(cx)).await?;
        answer.ok_or_else(|| self.too_late())
    }

    /// Runs beside a request that has gone on, only to count a refusal.
    async fn watch(mut self: Box<Self>) -> Answer {
        let answer = timeout(self.max_wait(), poll_fn(|cx| self.poll(cx))).await;
        let mut answer = answer.unwrap_or_else(|_| Answer::Refuse(self.too_late()));
        if let Answer::Refuse(refusal) = &mut answer {
            refusal.is_enforced = false;
            refusal.count();
        }
        answer
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Answer> {
        loop {
            let polled = catch_unwind(AssertUnwindSafe(|| self.verdict.poll_unpin(cx)));
            match ready!(polled.unwrap_or(Poll::Ready(Verdict(Kind::Panicked)))) {
                Verdict(Kind::Later(next)) => self.verdict = next,
                verdict => return Poll::Ready(self.check.answer(verdict)),
            }
        }
    }

    fn max_wait(&self) -> Duration {
        Duration::from_nanos(self.check.queue.max_wait)
    }

    fn too_late(&self) -> Refusal {
        self.check
            .refusal(Reason::QueueTimeout, "did not answer in time")
    }
}

impl Drop for PendingCheck {
    fn drop(&mut self) {
        self.check.waiting.leave(None);
    }
}
