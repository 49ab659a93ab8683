//! The cap on the size of one request's body.

use std::sync::Arc;
use std::task::{Context, Poll};

use crate::gate::body::BodyRule;
use crate::gate::limit::{Ledger, Refusal};
use crate::rejection::{Reason, Rejection};
use crate::request::BodyLength;

/// Refuses a body that is known to be too long, and gives a rule for one that may prove to be.
pub(crate) fn cap_body(
    ledger: &Arc<Ledger>,
    max: u64,
    length: BodyLength,
) -> Result<Option<Box<dyn BodyRule>>, Rejection> {
    if length.bytes().is_some_and(|bytes| bytes > max) {
        return refuse(ledger, max).map_or(Ok(None), Err);
    }
    let rule = || -> Box<dyn BodyRule> {
        Box::new(Cap {
            ledger: ledger.clone(),
            max,
            seen: 0,
        })
    };
    Ok((!length.is_exact()).then(rule))
}

fn refuse(ledger: &Ledger, max: u64) -> Option<Rejection> {
    let detail = format_args!("allows a body of at most {max} bytes");
    ledger.refuse(Refusal::new(Reason::BodyTooLarge, &detail))
}

struct Cap {
    ledger: Arc<Ledger>,
    max: u64,
    seen: u64,
}

impl BodyRule for Cap {
    fn poll_chunk(&mut self, len: u64, _: &mut Context<'_>) -> Poll<Result<(), Rejection>> {
        let was_within = self.seen <= self.max;
        self.seen = self.seen.saturating_add(len);
        let crossed = was_within && self.seen > self.max;
        let rejection = crossed.then(|| refuse(&self.ledger, self.max)).flatten();
        Poll::Ready(rejection.map_or(Ok(()), Err))
    }
}
