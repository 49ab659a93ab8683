//! Passes a request body through its rules, chunk by chunk.

use std::cell::Cell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use http_body::{Body, Frame, SizeHint};

use super::{BodyRules, BoxError, Drain, Fault};
use crate::rejection::{Reason, Refused};

/// A body that is read ahead is copied into blocks of this size, so that one-byte chunks cost no
/// more memory than their bytes.
const BLOCK: usize = 256 << 10;

thread_local! {
    /// Set by a guard that holds a chunk back, so that the guards that read from it do not blame
    /// the client. A thread-local, because other middleware may have boxed the body in between.
    static PAUSED: Cell<bool> = const { Cell::new(false) };
}

type Next = Option<Result<Frame<Bytes>, BoxError>>;

pub(super) struct Guard<B> {
    /// `None` once it has ended or broken a rule.
    body: Option<Pin<Box<B>>>,
    rules: BodyRules,
    /// A chunk that has passed this many of the rules so far.
    checking: Option<(Bytes, usize)>,
    /// What was read ahead, which has passed the rules already.
    replay: VecDeque<Result<Frame<Bytes>, BoxError>>,
    fault: Arc<Fault>,
    drain: Drain<B>,
}

impl<B> Guard<B>
where
    B: Body<Data = Bytes>,
    B::Error: Into<BoxError>,
{
    pub(super) fn new(body: B, fault: Arc<Fault>, drain: Drain<B>) -> Self {
        Self {
            body: Some(Box::pin(body)),
            rules: Vec::new(),
            checking: None,
            replay: VecDeque::new(),
            fault,
            drain: drain.once_reading(),
        }
    }

    pub(super) fn add_rules(&mut self, rules: BodyRules) {
        match self.rules.is_empty() {
            true => self.rules = rules,
            false => self.rules.extend(rules),
        }
    }

    pub(super) fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Next> {
        if let Some(frame) = self.replay.pop_front() {
            return Poll::Ready(Some(frame));
        }
        let next = ready!(self.poll_checked(cx));
        Poll::Ready(next.unwrap_or_else(|refused| Some(Err(refused.rejection.into()))))
    }

    /// A read error is kept for the inner service, which meets it after the same bytes.
    pub(super) async fn read_ahead(
        &mut self,
        mut inspect: impl FnMut(&[u8]) -> bool,
    ) -> Result<(), Refused> {
        let mut block = BytesMut::new();
        let last = loop {
            match poll_fn(|cx| self.poll_checked(cx)).await? {
                Some(Ok(frame)) if frame.is_data() => {
                    let chunk = frame.into_data().unwrap_or_default();
                    if !block.is_empty() && block.len() + chunk.len() > BLOCK {
                        let full = std::mem::replace(&mut block, BytesMut::with_capacity(BLOCK));
                        self.replay.push_back(Ok(Frame::data(full.freeze())));
                    }
                    block.extend_from_slice(&chunk);
                    if !inspect(&chunk) {
                        break None;
                    }
                }
                last => {
                    // Nothing follows trailers or an error, and nothing may pass uninspected.
                    self.body = None;
                    break last;
                }
            }
        };
        if !block.is_empty() {
            self.replay.push_back(Ok(Frame::data(block.freeze())));
        }
        self.replay.extend(last);
        Ok(())
    }

    pub(super) fn discard(self, drain: Drain<B>) {
        if let Some(body) = self.body {
            drain.start(|| body);
        }
    }

    pub(super) fn is_end_stream(&self) -> bool {
        let ended = self.body.as_ref().is_none_or(|body| body.is_end_stream());
        let faulted = self.fault.refused.get().is_some();
        ended && !faulted && self.replay.is_empty() && self.checking.is_none()
    }

    pub(super) fn size_hint(&self) -> SizeHint {
        let replayed = self.replay.iter().flatten().filter_map(Frame::data_ref);
        let in_hand = replayed.chain(self.checking.iter().map(|(chunk, _)| chunk));
        let in_hand: u64 = in_hand.map(|chunk| chunk.len() as u64).sum();
        let rest = self.body.as_ref().map(|body| body.size_hint());
        let rest = rest.unwrap_or(SizeHint::with_exact(0));
        let mut hint = SizeHint::new();
        hint.set_lower(rest.lower().saturating_add(in_hand));
        if let Some(upper) = rest.upper() {
            hint.set_upper(upper.saturating_add(in_hand));
        }
        hint
    }

    fn poll_checked(&mut self, cx: &mut Context<'_>) -> Poll<Result<Next, Refused>> {
        let next = ready!(self.poll_rules(cx));
        if let Err(refused) = &next {
            self.fault.refused.get_or_init(|| refused.clone());
            self.checking = None;
            if let Some(body) = self.body.take()
                && refused.rejection.reason() != Reason::BodyTimeout
            {
                self.drain.start(|| body);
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
            if let Some((chunk, passed)) = &mut self.checking {
                while let Some(rule) = self.rules.get_mut(*passed) {
                    let checked = rule.poll_chunk(chunk.len() as u64, cx);
                    PAUSED.set(checked.is_pending());
                    ready!(checked)?;
                    *passed += 1;
                }
                let chunk = self.checking.take().map(|(chunk, _)| chunk);
                return Poll::Ready(Ok(chunk.map(|chunk| Ok(Frame::data(chunk)))));
            }
            let Some(body) = &mut self.body else {
                return Poll::Ready(Ok(None));
            };
            PAUSED.set(false);
            match body.as_mut().poll_frame(cx) {
                Poll::Ready(Some(Ok(frame))) => match frame.into_data() {
                    Ok(chunk) => {
                        self.rules
                            .iter_mut()
                            .for_each(|ruled| ruled.rule.see(&chunk));
                        self.checking = Some((chunk, 0));
                    }
                    Err(trailers) => return Poll::Ready(Ok(Some(Ok(trailers)))),
                },
                Poll::Ready(end) => return Poll::Ready(Ok(end.map(|e| e.map_err(Into::into)))),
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
