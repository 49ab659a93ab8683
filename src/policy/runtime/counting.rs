//! Counts one request's body, at a cost that its size on the wire accounts for.
//!
//! A plain body is counted as it comes, for as long as the memory guard has room for what that
//! takes. Any other is only kept, and counted by a job once it has all come. Either way counting
//! stops when the part so far has earned a refusal.
//!
//! That is once the first 64 KiB or more have passed a cap, or at a bucket that is short if the body has expanded
//! more than a hundredfold.

use std::sync::Arc;

use bytes::Bytes;

use super::ActivePolicy;
use crate::algorithm::Reservation;
use crate::limits::memory::MemoryLimit;
use crate::limits::rate::Deposit;
use crate::middleware::decision::Effort;
use crate::middleware::options::Refusal;
use crate::request::BodyLength;
use crate::search::{BodyCounter, Count, CountError};

/// What a count may take unreserved while its body comes, and at most for each byte so far.
const FREE_BYTES: u64 = 8 << 10;
const MAX_BYTES_PER_BYTE: u64 = 8;
/// Less text than this is counted to its end, so that a refusal names its true size.
const FIRST_CHECK: u64 = 64 << 10;
/// A refusal that names a wait needs the whole count to name the true one. That is not worth it for
/// a body that has grown by more than this in decoding.
const MAX_USUAL_EXPANSION: u64 = 100;

/// Gives the refusal that a part of the body earns.
type Judge<'a> = &'a mut dyn FnMut(&Count) -> Option<Refusal>;

pub(crate) struct Counting {
    /// As it was before the first byte.
    fresh: BodyCounter,
    state: State,
    /// Read so far, as sent.
    pub(super) bytes: u64,
    length: BodyLength,
    checks: Checks,
    memory: Arc<MemoryLimit>,
    /// Lost if the client leaves before the end.
    deposits: Vec<Deposit>,
}

enum State {
    /// With the bytes that it may take.
    Streaming(Box<BodyCounter>, u64, Vec<Reservation>),
    Keeping,
    Counted(Result<Count, CountError>),
}

/// When to ask whether the part so far is refused.
struct Checks {
    /// The operations and bytes up to which no limit of the policy refuses a request for its size.
    smallest_caps: (u64, u64),
    next_at: u64,
    refusal: Option<Refusal>,
}

impl Counting {
    pub(super) fn new(
        active: &ActivePolicy,
        fresh: BodyCounter,
        length: BodyLength,
        deposits: Vec<Deposit>,
    ) -> Self {
        Self {
            state: match fresh.is_encoded() {
                true => State::Keeping,
                false => State::Streaming(Box::new(fresh.clone()), FREE_BYTES, Vec::new()),
            },
            fresh,
            bytes: 0,
            length,
            checks: Checks {
                smallest_caps: active.smallest_caps,
                next_at: FIRST_CHECK,
                refusal: None,
            },
            memory: active.memory.clone(),
            deposits,
        }
    }

    pub(crate) fn count(&self) -> Option<&Result<Count, CountError>> {
        match &self.state {
            State::Counted(count) => Some(count),
            _ => None,
        }
    }

    /// Takes the next bytes as sent. It has to see all that is read, to know the length.
    pub(crate) fn push(&mut self, bytes: &[u8], judge: Judge<'_>) {
        self.bytes += bytes.len() as u64;
        let pushed = match &mut self.state {
            State::Counted(_) => return,
            State::Keeping => self.fresh.check_size(self.bytes),
            State::Streaming(counter, ..) => counter.push(bytes).and_then(|()| {
                let goes_on = self.length.bytes() == Some(self.bytes)
                    || self.checks.pass(counter, self.bytes, judge);
                goes_on.then_some(()).ok_or(CountError::Stopped)
            }),
        };
        match pushed {
            Ok(()) => self.cover_or_drop_counter(),
            Err(error) => self.state = State::Counted(Err(error)),
        }
    }

    fn cover_or_drop_counter(&mut self) {
        let State::Streaming(counter, covered, reservations) = &mut self.state else {
            return;
        };
        let held = counter.held_bytes();
        if held <= *covered {
            return;
        }
        let is_modest = held <= FREE_BYTES + self.bytes * MAX_BYTES_PER_BYTE;
        // With some to spare, so that there are few reservations.
        let more = held + held / 2 - *covered;
        match is_modest.then(|| self.memory.try_reserve(more)).flatten() {
            Some(reservation) => {
                *covered += more;
                reservations.push(reservation);
            }
            None => self.state = State::Keeping,
        }
    }

    /// Ends the count of a body that has been read. False if that takes more effort.
    pub(crate) fn finish(&mut self, body: &[Bytes], effort: &Effort, judge: Judge<'_>) -> bool {
        let count = match std::mem::replace(&mut self.state, State::Keeping) {
            State::Counted(count) => count,
            State::Streaming(counter, ..) => counter.finish(),
            State::Keeping if !effort.spend_on_body(0) => return false,
            State::Keeping => {
                let _reserved = self.memory.reserve_anyway(self.fresh.max_held_bytes());
                self.checks.next_at = FIRST_CHECK;
                let may_spend = |bytes| effort.spend_on_body(bytes);
                let mut wants_more = |counter: &_| self.checks.pass(counter, self.bytes, judge);
                match self
                    .fresh
                    .clone()
                    .count_whole(body, &may_spend, &mut wants_more)
                {
                    Err(CountError::Stopped) if self.checks.refusal.is_none() => return false,
                    count => count,
                }
            }
        };
        self.state = State::Counted(count);
        true
    }

    /// The request is about to be charged. Gives the refusal at which counting has stopped, if any.
    pub(super) fn close(&mut self) -> Option<Refusal> {
        self.deposits
            .drain(..)
            .for_each(|deposit| deposit.give_back());
        self.checks.refusal.take()
    }
}

impl Checks {
    /// False once it has found a refusal. `sent` is the body's length on the wire.
    fn pass(&mut self, counter: &BodyCounter, sent: u64, judge: Judge<'_>) -> bool {
        let (operations, bytes) = counter.progress();
        let is_inflated = bytes / MAX_USUAL_EXPANSION > sent;
        let may_be_refused =
            operations > self.smallest_caps.0 || bytes > self.smallest_caps.1 || is_inflated;
        if !may_be_refused || bytes < self.next_at {
            return true;
        }
        self.next_at = bytes + bytes / 4;
        let refusal = counter.so_far().and_then(|part| judge(&part));
        self.refusal = refusal
            .filter(|it| is_inflated || it.rejection.retry_after().is_none())
            .map(|it| it.with_remark(" (the rest of the body was not counted)"));
        self.refusal.is_none()
    }
}
