use std::task::{Context, Poll};

use crate::rejection::{Refused, Rejection, Responder};

pub(crate) type BodyRules = Vec<Ruled>;

/// A rule, and how the limit that set it answers.
pub struct Ruled {
    pub(super) rule: Box<dyn BodyRule>,
    responder: Responder,
}

impl Ruled {
    pub(crate) fn new(rule: impl BodyRule + 'static, responder: Responder) -> Self {
        let rule = Box::new(rule);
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
pub trait BodyRule: Send {
    /// Shows each chunk once, before it is checked.
    fn see(&mut self, _chunk: &[u8]) {}

    /// A chunk of `len` bytes goes on once this is ready. It is polled with the same chunk until
    /// then. The end of the body comes as a chunk of no bytes.
    fn poll_chunk(&mut self, len: u64, cx: &mut Context<'_>) -> Poll<Result<(), Rejection>>;

    /// An outer layer holds the next chunk back.
    fn paused(&mut self) {}

    /// The client has sent nothing new.
    fn poll_idle(&mut self, _cx: &mut Context<'_>) -> Poll<Rejection> {
        Poll::Pending
    }
}
