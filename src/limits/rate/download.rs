//! Charges the bytes of a response as they go out.
//!
//! A bucket paces them. The next tokens of a calendar quota may be a month away, so it only counts
//! them, and refuses requests once it has none left.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::pace::Pace;
use super::{RateLimit, TokenAsk};
use crate::limits::Answer;
use crate::limits::store::{BucketId, OnFailure};
use crate::middleware::options::Refusal;
use crate::rejection::Reason;

/// A paced body goes out in pieces of this much time, unless those would be tiny.
const PIECE: Duration = Duration::from_millis(50);
const SMALLEST_PIECE: u64 = 8 << 10;
/// Responses that are held back keep their memory, so with this many, further requests are refused.
const MAX_FOR_ONE_KEY: usize = 100;
const MAX_IN_ALL: usize = 10_000;
const FULL_RETRY: Duration = Duration::from_secs(1);

pub(crate) struct Download {
    limit: Arc<RateLimit>,
    ask: TokenAsk,
    id: Option<BucketId>,
    pace: Option<Pace>,
    /// It has had to wait, and counts among those that are held back.
    is_held_back: bool,
    pub piece_len: usize,
}

impl RateLimit {
    /// What a request has to ask for to get in: a calendar quota must have a byte left, which goes
    /// back at the head of the response.
    pub(crate) fn cost_of_entry(&self, ask: &TokenAsk) -> u64 {
        self.state.quota_of(ask).calendar().is_some().into()
    }

    pub(crate) fn download(self: &Arc<Self>, ask: &TokenAsk, key_bytes: &[u8]) -> Answer {
        let (state, quota) = (&self.state, self.state.quota_of(ask));
        let id = self.store.as_ref().map(|it| self.id(it, ask, key_bytes));
        let (own, in_all) = state.paced.counts(ask.key);
        let most = match (self.queue.len, ask.key) {
            (0, None) => MAX_IN_ALL,
            (0, Some(_)) => MAX_FOR_ONE_KEY,
            (len, _) => len,
        };
        if own >= most || in_all >= most.max(MAX_IN_ALL) {
            let status = state.status(ask.key);
            let ban = (own >= most).then(|| self.ban(ask, status, id.as_ref()));
            let retry = ban.flatten().map_or(FULL_RETRY, Duration::from_nanos);
            let detail = "is holding back too many responses already";
            let refusal = Refusal::new(&state.counters, Reason::QueueFull, detail);
            return Answer::Refuse(refusal.retry_after(retry));
        }
        let pace = quota.calendar().is_none().then(|| {
            // A response that has begun cannot be refused any more, so an outage paces it here.
            let limit = Self {
                on_failure: Some(OnFailure::Local),
                ..Self::clone(self)
            };
            Pace::new(&limit, ask, key_bytes, 0)
        });
        let in_time = quota.tokens() as f64 * PIECE.div_duration_f64(quota.period());
        let piece = (in_time as u64).max(SMALLEST_PIECE).min(quota.max_burst());
        Answer::Download(Box::new(Download {
            limit: self.clone(),
            ask: *ask,
            id,
            piece_len: match pace {
                Some(_) => piece.max(1).try_into().unwrap_or(usize::MAX),
                None => usize::MAX,
            },
            pace,
            is_held_back: false,
        }))
    }
}

impl Download {
    /// Ready once a piece of this length may go out.
    pub(crate) fn poll_piece(&mut self, len: usize, cx: &mut Context<'_>) -> Poll<()> {
        let Some(pace) = &mut self.pace else {
            return Poll::Ready(());
        };
        // A refusal, as when the quota has been closed, cannot stop the response.
        let polled = pace.poll_pay(len as u64, cx).map(drop);
        if polled.is_pending() && !self.is_held_back {
            self.is_held_back = self.limit.state.paced.enter(self.ask.key, usize::MAX);
        }
        polled
    }

    pub(crate) fn sent(&self, len: usize) {
        if self.pace.is_none() {
            self.limit.owe(&self.ask, self.id.as_ref(), len as u64);
            self.limit.state.counters.count_bytes(len as u64);
        }
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        if self.is_held_back {
            self.limit.state.paced.leave(self.ask.key);
        }
    }
}
