use std::task::{Context, Poll};

use crate::rejection::{Refused, Rejection, Responder};

/// A rule, and how the limit that set it answers.
pub(crate) struct Ruled {
    pub rule: Box<dyn BodyRule>,
    responder: Responder,
}

impl Ruled {
    pub(crate) fn new(rule: Box<dyn BodyRule>, responder: Responder) -> Self {
        Self { rule, responder }
    }

    pub(crate) fn poll_chunk(
        &mut self,
        len: u64,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), Refused>> {
        let checked = self.rule.poll_chunk(len, cx);
        checked.map_err(|rejection| self.responder.refuse(rejection))
    }

    pub(super) fn poll_idle(&mut self, cx: &mut Context<'_>) -> Poll<Refused> {
        let idle = self.rule.poll_idle(cx);
        idle.map(|rejection| self.responder.refuse(rejection))
    }
}

/// A check on a request body as it streams.
pub(crate) trait BodyRule: Send {
    /// Shows each chunk once, before it is checked.
    fn see(&mut self, _chunk: &[u8]) {}

    /// A chunk of `len` bytes goes on once this is ready. It is polled with the same chunk until
    /// then. The end of the body comes as a chunk of no bytes.
    fn poll_chunk(&mut self, len: u64, cx: &mut Context<'_>) -> Poll<Result<(), Rejection>>;

    /// Whether reading the body costs tokens, which a later refusal could not give back.
    fn costs_tokens(&self) -> bool {
        false
    }

    /// An outer layer holds the next chunk back.
    fn paused(&mut self) {}

    /// The client has sent nothing new.
    fn poll_idle(&mut self, _cx: &mut Context<'_>) -> Poll<Rejection> {
        Poll::Pending
    }
}
