//! The cap on the size of one request's body.

use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll};

use crate::middleware::body::BodyRule;
use crate::middleware::decision::Stages;
use crate::middleware::options::{Counters, Refusal};
use crate::rejection::{Reason, Rejection};
use crate::request::BodyLength;

/// Refuses a body that is known to be too long, and watches one that may prove to be.
pub(crate) fn cap_body(
    stages: &mut Stages<'_, '_>,
    counters: &Arc<Counters>,
    max: u64,
    length: BodyLength,
) {
    if length.bytes().is_some_and(|bytes| bytes > max) {
        stages.refuse(counters, Refusal::new(Reason::BodyTooLarge, &Allows(max)));
    } else if !length.is_exact() && !stages.is_refused() {
        stages.watch_body(Cap {
            counters: counters.clone(),
            max,
            seen: 0,
        });
    }
}

struct Allows(u64);

impl fmt::Display for Allows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "allows a body of at most {} bytes", self.0)
    }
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
        let crossed = was_within && self.seen > self.max;
        let detail = Allows(self.max);
        let refusal = crossed.then(|| Refusal::new(Reason::BodyTooLarge, &detail));
        let rejection = refusal.and_then(|refusal| self.counters.refuse(refusal));
        Poll::Ready(rejection.map_or(Ok(()), Err))
    }
}
