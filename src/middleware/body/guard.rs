//! Passes a request body through its rules, chunk by chunk.

use std::cell::Cell;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::Response;
use http_body::{Body, Frame, SizeHint};
use smallvec::SmallVec;

use super::read_ahead::Replay;
use super::{BoxError, Drain, Pinned, Ruled};
use crate::rejection::{Protocol, Reason, Refused};

thread_local! {
    /// Set by a guard that holds a chunk back, so that the guards that read from it do not blame
    /// the client. A thread-local, because other middleware may have boxed the body in between.
    static PAUSED: Cell<bool> = const { Cell::new(false) };
}

type Next = Option<Result<Frame<Bytes>, BoxError>>;

/// Where a guarded body leaves its refusal, which then replaces whatever the handler answers.
pub(crate) struct Fault {
    pub refused: OnceLock<Refused>,
    pub protocol: Protocol,
}

impl Fault {
    pub(crate) fn response(&self) -> Option<Response<Bytes>> {
        Some(self.refused.get()?.clone().respond(self.protocol.clone()))
    }
}

pub(crate) struct Guard<B> {
    /// `None` once it has ended or broken a rule.
    pub(super) body: Option<Pinned<B>>,
    pub(super) replay: Replay,
    pub rules: SmallVec<[Ruled; 2]>,
    /// What has come, or the end, and how many of the rules it has passed so far.
    checking: Option<(Next, usize)>,
    /// Set once it has rules.
    pub fault: Option<(Arc<Fault>, Drain<B>)>,
}

impl<B> Guard<B>
where
    B: Body<Data = Bytes>,
    B::Error: Into<BoxError>,
{
    /// `first` is what has been taken from the body already.
    pub(super) fn new(body: Option<Pinned<B>>, first: Option<Next>) -> Box<Self> {
        Box::new(Self {
            body,
            replay: Replay::default(),
            rules: SmallVec::new(),
            checking: first.map(|first| (first, 0)),
            fault: None,
        })
    }

    pub(super) fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Next> {
        if let Some(frame) = self.replay.next() {
            return Poll::Ready(Some(frame));
        }
        let next = ready!(self.poll_checked(cx));
        Poll::Ready(next.unwrap_or_else(|refused| Some(Err(refused.rejection.into()))))
    }

    pub(super) fn discard(self, drain: Drain<B>) {
        if let Some(body) = self.body {
            drain.start(|| body);
        }
    }

    pub(super) fn is_end_stream(&self) -> bool {
        let ended = self.body.as_ref().is_none_or(|body| body.is_end_stream());
        let faulted = self
            .fault
            .as_ref()
            .is_some_and(|(it, _)| it.refused.get().is_some());
        ended && !faulted && self.replay.frames.is_empty() && self.checking.is_none()
    }

    pub(super) fn size_hint(&self) -> SizeHint {
        let checking = self.checking.iter().flat_map(|(next, _)| next);
        let in_hand = self
            .replay
            .frames
            .iter()
            .chain(checking)
            .flatten()
            .filter_map(Frame::data_ref);
        let in_hand: u64 = in_hand.map(|chunk| chunk.len() as u64).sum();
        let rest = self.body.as_ref().map(|body| body.size_hint());
        super::with_more(rest.unwrap_or(SizeHint::with_exact(0)), in_hand)
    }

    pub(super) fn poll_checked(&mut self, cx: &mut Context<'_>) -> Poll<Result<Next, Refused>> {
        let next = ready!(self.poll_rules(cx));
        if let (Err(refused), Some((fault, drain))) = (&next, &self.fault) {
            fault.refused.get_or_init(|| refused.clone());
            self.checking = None;
            if let Some(body) = self.body.take()
                && refused.rejection.reason() != Reason::BodyTimeout
            {
                drain.start(|| body);
            }
        }
        if !matches!(next, Ok(Some(_))) {
            self.body = None;
            self.rules.clear();
        }
        Poll::Ready(next)
    }

    fn poll_rules(&mut self, cx: &mut Context<'_>) -> Poll<Result<Next, Refused>> {
        loop {
            if let Some((next, passed)) = &mut self.checking {
                // The end passes the rules too, since it sets the handler to work as a chunk does.
                let len = data_of(next).map_or(0, Bytes::len) as u64;
                while let Some(rule) = self.rules.get_mut(*passed) {
                    let checked = rule.poll_chunk(len, cx);
                    PAUSED.set(checked.is_pending());
                    if checked.is_pending() {
                        let later = &mut self.rules[*passed + 1..];
                        later.iter_mut().for_each(|ruled| ruled.rule.paused());
                    }
                    ready!(checked)?;
                    *passed += 1;
                }
                return Poll::Ready(Ok(self.checking.take().and_then(|(next, _)| next)));
            }
            let Some(body) = &mut self.body else {
                return Poll::Ready(Ok(None));
            };
            PAUSED.set(false);
            match Pin::new(body).poll_frame(cx).map_err(Into::into) {
                Poll::Ready(next) => {
                    if let Some(chunk) = data_of(&next) {
                        self.rules
                            .iter_mut()
                            .for_each(|ruled| ruled.rule.see(chunk));
                    }
                    self.checking = Some((next, 0));
                }
                Poll::Pending if PAUSED.get() => {
                    self.rules.iter_mut().for_each(|ruled| ruled.rule.paused());
                    return Poll::Pending;
                }
                Poll::Pending => {
                    let mut idle = self.rules.iter_mut().map(|rule| rule.poll_idle(cx));
                    return idle.find(Poll::is_ready).unwrap_or(Poll::Pending).map(Err);
                }
            }
        }
    }
}

fn data_of(next: &Next) -> Option<&Bytes> {
    next.as_ref()?.as_ref().ok()?.data_ref()
}
