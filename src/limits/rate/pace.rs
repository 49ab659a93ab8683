//! Paces a body whose length could not be charged up front.

use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::{RateLimit, TokenAsk};
use crate::algorithm::{Ask, MAX_WAITERS, Now, Queue};
use crate::limits::{Answer, Need};
use crate::middleware::body::BodyRule;
use crate::middleware::options::{Deadline, Refusal};
use crate::rejection::{QuotaHeaders, Reason, Rejection};
use crate::request::BodyLength;

/// One key's share of the bodies that a limit paces at once, so that it cannot shut others out.
const MAX_FOR_ONE_KEY: usize = MAX_WAITERS / 10;
const FULL_RETRY: Duration = Duration::from_secs(1);

impl RateLimit {
    /// Charges the bytes beyond the declared length as they stream.
    pub(crate) fn pace(&self, ask: &TokenAsk, key_bytes: &[u8], length: BodyLength) -> Answer {
        // The place is taken now and kept to the end, since a body is never refused halfway.
        let key = ask.key;
        let most = key.map_or(MAX_WAITERS, |_| MAX_FOR_ONE_KEY);
        if !self.state.paced.enter(key, most.max(self.queue.len)) {
            let detail = "has no room for more bodies of unknown length";
            let refusal = Refusal::new(&self.state.counters, Reason::QueueFull, detail);
            return Answer::Refuse(refusal.retry_after(FULL_RETRY));
        }
        let mut pace = Pace::new(self, ask, key_bytes, length.bytes().unwrap_or(0));
        pace.has_place = true;
        Answer::Rule(Box::new(pace))
    }

    /// Takes tokens for good, apart from any request's decision. It gives a need if they take a wait.
    /// A refusal has not been counted.
    pub(super) fn spend(
        self: &Arc<Self>,
        ask: &TokenAsk,
        key_bytes: &[u8],
    ) -> Result<Option<Need>, Refusal> {
        spent(self.ask(ask, key_bytes, false, &mut Now::default()))
    }
}

fn spent(answer: Answer) -> Result<Option<Need>, Refusal> {
    match answer {
        Answer::Need(need) => return Ok(Some(need)),
        Answer::Tokens(receipt) => receipt.spend(),
        Answer::Refuse(refusal) => return Err(refusal),
        _ => {}
    }
    Ok(None)
}

/// The rest of [`RateLimit::spend`].
pub(super) async fn finish_spending(mut next: Option<Need>) -> Result<(), Refusal> {
    while let Some(need) = next {
        next = spent(
            need.meet(Deadline::default())
                .await
                .unwrap_or_else(Answer::Refuse),
        )?;
    }
    Ok(())
}

pub(super) struct Pace {
    limit: Arc<RateLimit>,
    ask: TokenAsk,
    key_bytes: Vec<u8>,
    prepaid: u64,
    /// What is left to charge of the chunk in hand.
    unpaid: Option<u64>,
    waiting: Option<BoxFuture<'static, Result<(), Refusal>>>,
    /// It counts among the limit's paced bodies.
    has_place: bool,
}

impl Pace {
    pub(super) fn new(limit: &RateLimit, ask: &TokenAsk, key_bytes: &[u8], prepaid: u64) -> Self {
        // Refusing half a body would waste what was read. A stream waits for one chunk at a time.
        let queue = Queue {
            len: usize::MAX,
            max_wait: match limit.state.quota_of(ask).calendar() {
                // Its next tokens may be a month away.
                Some(_) => limit.queue.max_wait,
                None => u64::MAX,
            },
            newest_first: None,
            has_begun: true,
        };
        Self {
            limit: Arc::new(RateLimit {
                queue,
                bans: None,
                ..limit.clone()
            }),
            ask: TokenAsk {
                headers: QuotaHeaders::None,
                ..*ask
            },
            key_bytes: key_bytes.to_vec(),
            prepaid,
            unpaid: None,
            waiting: None,
            has_place: false,
        }
    }

    /// Ready once a chunk of this length is paid for. A refusal has not been counted.
    pub(super) fn poll_pay(&mut self, len: u64, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        let paid = ready!(self.poll_unpaid(len, cx));
        self.unpaid = None;
        Poll::Ready(paid)
    }

    fn poll_unpaid(&mut self, len: u64, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        let unpaid = self.unpaid.get_or_insert_with(|| {
            let covered = len.min(self.prepaid);
            self.prepaid -= covered;
            self.ask.cost = len - covered;
            self.limit.sample(&self.ask);
            self.ask.cost
        });
        let state = &self.limit.state;
        loop {
            if let Some(waiting) = &mut self.waiting {
                let spent = ready!(waiting.as_mut().poll(cx));
                self.waiting = None;
                spent?;
            }
            if *unpaid == 0 {
                return Poll::Ready(Ok(()));
            }
            if state.counters.watches() {
                let bytes = std::mem::take(unpaid);
                self.limit
                    .take(&self.ask, Ask::new(bytes), &mut Now::default())
                    .ok();
                state.counters.count_bytes(bytes);
                continue;
            }
            self.ask.cost = state.quota_of(&self.ask).max_burst().clamp(1, *unpaid);
            *unpaid -= self.ask.cost;
            if let need @ Some(_) = self.limit.spend(&self.ask, &self.key_bytes)? {
                self.waiting = Some(Box::pin(finish_spending(need)));
            }
        }
    }
}

impl BodyRule for Pace {
    fn poll_chunk(&mut self, len: u64, cx: &mut Context<'_>) -> Poll<Result<(), Rejection>> {
        self.poll_pay(len, cx)
            .map(|paid| paid.or_else(Refusal::enforce))
    }

    fn costs_tokens(&self) -> bool {
        true
    }
}

impl Drop for Pace {
    fn drop(&mut self) {
        if self.has_place {
            self.limit.state.paced.leave(self.ask.key);
        }
    }
}
