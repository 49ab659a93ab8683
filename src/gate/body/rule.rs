use std::task::{Context, Poll};

use crate::rejection::Rejection;

pub(crate) type BodyRules = Vec<Box<dyn BodyRule>>;

/// A check on a request body as it streams.
pub trait BodyRule: Send {
    /// Shows each chunk once, before it is checked.
    fn see(&mut self, _chunk: &[u8]) {}

    /// A chunk of `len` bytes goes on once this is ready. It is polled with the same chunk until then.
    fn poll_chunk(&mut self, len: u64, cx: &mut Context<'_>) -> Poll<Result<(), Rejection>>;

    /// An outer layer holds the next chunk back.
    fn paused(&mut self) {}

    /// The client has sent nothing new.
    fn poll_idle(&mut self, _cx: &mut Context<'_>) -> Poll<Rejection> {
        Poll::Pending
    }
}
