//! The cap on the size of one request's body.

use std::sync::Arc;
use std::task::{Context, Poll};

use super::Answer;
use crate::middleware::body::BodyRule;
use crate::middleware::options::{Counters, Refusal};
use crate::rejection::{Reason, Rejection};
use crate::request::BodyLength;

/// Refuses a body that is known to be too long, and watches one that may prove to be.
pub(crate) fn cap_body(counters: &Arc<Counters>, max: u64, length: BodyLength) -> Answer {
    match length {
        _ if length.bytes().is_some_and(|bytes| bytes > max) => {
            Answer::Refuse(too_large(counters, max))
        }
        BodyLength::Exact(_) => Answer::Pass,
        BodyLength::Declared(_) | BodyLength::Unknown => Answer::Rule(Box::new(Cap {
            counters: counters.clone(),
            max,
            seen: 0,
        })),
    }
}

fn too_large(counters: &Arc<Counters>, max: u64) -> Refusal {
    let detail = format_args!("allows a body of at most {max} bytes");
    Refusal::new(counters, Reason::BodyTooLarge, detail)
}

struct Cap {
    counters: Arc<Counters>,
    max: u64,
    seen: u64,
}

impl BodyRule for Cap {
    fn poll_chunk(&mut self, len: u64, _: &mut Context<'_>) -> Poll<Result<(), Rejection>> {
        let was_within = self.seen <= self.max;
        self.seen = self.seen.saturating_add(len);
        Poll::Ready(match was_within && self.seen > self.max {
            true => too_large(&self.counters, self.max).enforce(),
            false => Ok(()),
        })
    }
}
