//! How one upstream has answered.

use std::time::Duration;

use http::StatusCode;
use tokio::time::Instant;

const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// For this long after its return, what it may have at once doubles each second.
const RETURN: Duration = Duration::from_secs(8);
const MAX_ERRORS_IN_A_ROW: u32 = 3;

/// How a request's visit to an upstream has ended.
#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    Answered,
    /// With a status of 500 or more.
    Erred,
    Closed,
    TimedOut,
    Unreachable,
    /// The request has stopped waiting.
    Abandoned,
    /// The client or the gateway is at fault.
    NoSign,
}

impl Ending {
    pub fn of(status: StatusCode) -> Self {
        match status.is_server_error() && status != StatusCode::NOT_IMPLEMENTED {
            true => Self::Erred,
            false => Self::Answered,
        }
    }

    /// As the cause for which an upstream is left out.
    pub fn text(self) -> &'static str {
        match self {
            Self::Erred => "it answers with errors",
            Self::Closed => "it closes connections with no answer",
            Self::Unreachable => "it cannot be connected to",
            _ => "it does not answer",
        }
    }
}

/// How an upstream is doing, as statistics say it.
#[cfg(feature = "admin")]
#[derive(Clone, Copy, PartialEq)]
pub enum Condition {
    Up,
    Failing,
    Silent,
    Out,
    Returning,
}

#[cfg(feature = "admin")]
impl Condition {
    pub const ALL: [Self; 5] = [
        Self::Up,
        Self::Failing,
        Self::Silent,
        Self::Out,
        Self::Returning,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Failing => "failing",
            Self::Silent => "silent",
            Self::Out => "out",
            Self::Returning => "returning",
        }
    }
}

#[derive(Clone, Copy)]
enum Standing {
    Up,
    Out { until: Instant },
    Returning { since: Instant },
}

#[derive(Clone)]
#[cfg_attr(not(feature = "admin"), allow(dead_code))]
pub struct Record {
    pub address: String,
    /// The requests that it has, or that wait for the node policy.
    pub assigned: usize,
    pub answers: u64,
    pub failures: u64,
    /// To the heads of all its answers together, and of a usual recent one.
    pub answer_time: Duration,
    pub latency: Duration,
    /// Why it is left out.
    pub cause: Option<Ending>,
    standing: Standing,
    pub(super) errors_in_a_row: u32,
    pub(super) has_trial: bool,
    pause: Duration,
    last_success: Option<Instant>,
    silence: Silence,
}

/// The time for which requests have waited for an upstream since its last answer.
#[derive(Clone, Default)]
struct Silence {
    waiting: usize,
    /// Of the present stretch with a waiting request, and of those before.
    since: Option<Instant>,
    earlier: Duration,
    /// What it stood at when the first and the second request came.
    arrivals: [Option<Duration>; 2],
}

impl Silence {
    fn length(&self, now: Instant) -> Duration {
        self.earlier
            + self
                .since
                .map_or(Duration::ZERO, |since| now.saturating_duration_since(since))
    }

    fn has_kept_waiting(&self, requests: usize, patience: Duration, now: Instant) -> bool {
        self.arrivals[requests - 1].is_some_and(|arrival| self.length(now) >= arrival + patience)
    }

    fn restart(&mut self, now: Instant) {
        (self.since, self.earlier) = ((self.waiting > 0).then_some(now), Duration::ZERO);
        self.arrivals = [None; 2];
    }
}

impl Record {
    pub(super) fn new(address: String) -> Self {
        Self {
            address,
            assigned: 0,
            answers: 0,
            failures: 0,
            answer_time: Duration::ZERO,
            latency: Duration::ZERO,
            cause: None,
            standing: Standing::Up,
            errors_in_a_row: 0,
            has_trial: false,
            pause: FIRST_PAUSE,
            last_success: None,
            silence: Silence::default(),
        }
    }

    pub(super) fn serves(&self, patience: Duration, now: Instant) -> bool {
        self.out_until().is_none() && !self.silence.has_kept_waiting(1, patience, now)
    }

    pub(super) fn has_room(&self, now: Instant) -> bool {
        match self.standing {
            Standing::Returning { since } => {
                self.assigned < 1 << (now - since).min(RETURN).as_secs()
            }
            _ => true,
        }
    }

    pub(super) fn out_until(&self) -> Option<Instant> {
        match self.standing {
            Standing::Out { until } => Some(until),
            _ => None,
        }
    }

    /// After its pause; or if it is silent, to tell a hang from one slow request.
    pub(super) fn wants_trial(&self, may_risk: bool, patience: Duration, now: Instant) -> bool {
        let is_due = match self.out_until() {
            Some(until) => until <= now,
            None => !self.serves(patience, now) && self.silence.arrivals[1].is_none(),
        };
        // A failure to connect does no request any harm.
        is_due && !self.has_trial && (may_risk || self.cause == Some(Ending::Unreachable))
    }

    /// After a pause, its trial is enough.
    pub(super) fn has_kept_two_waiting(&self, patience: Duration, now: Instant) -> bool {
        let requests = if self.out_until().is_some() { 1 } else { 2 };
        self.silence.has_kept_waiting(requests, patience, now)
    }

    pub(super) fn begin_wait(&mut self, now: Instant) {
        let (length, silence) = (self.silence.length(now), &mut self.silence);
        silence.waiting += 1;
        silence.since.get_or_insert(now);
        if let Some(arrival) = silence.arrivals.iter_mut().find(|it| it.is_none()) {
            *arrival = Some(length);
        }
    }

    /// Says whether it was silent.
    pub(super) fn end_wait(&mut self, patience: Duration, now: Instant) -> bool {
        self.silence.waiting -= 1;
        if self.silence.waiting == 0 {
            (self.silence.earlier, self.silence.since) = (self.silence.length(now), None);
        }
        self.silence.has_kept_waiting(1, patience, now)
    }

    /// For a visit that began at `since`. True if its end is a cause to leave the upstream out.
    pub(super) fn note(&mut self, ending: Ending, since: Instant, now: Instant) -> bool {
        if !matches!(
            ending,
            Ending::Abandoned | Ending::TimedOut | Ending::NoSign
        ) {
            self.silence.restart(now);
        }
        if let Ending::Answered | Ending::Erred = ending {
            let took = now - since;
            self.latency = if self.answers == 0 {
                took
            } else {
                (self.latency * 7 + took) / 8
            };
            (self.answers, self.answer_time) = (self.answers + 1, self.answer_time + took);
        }
        match ending {
            Ending::Answered => {
                self.note_success(now);
                return false;
            }
            Ending::NoSign => return false,
            _ => {}
        }
        self.failures += 1;
        self.errors_in_a_row += u32::from(matches!(ending, Ending::Erred | Ending::Closed));
        match ending {
            Ending::Unreachable => true,
            Ending::Erred => self.errors_in_a_row >= MAX_ERRORS_IN_A_ROW,
            // If it has served another meanwhile, this request is the likelier cause.
            _ => self.last_success.is_none_or(|success| success <= since),
        }
    }

    fn note_success(&mut self, now: Instant) {
        (self.errors_in_a_row, self.last_success) = (0, Some(now));
        if self.out_until().is_some() {
            self.standing = Standing::Returning { since: now };
            if self.cause.take() != Some(Ending::Unreachable) {
                tracing::info!(upstream = self.address, "upstream is taken back");
            }
        }
    }

    pub(super) fn leave_out(&mut self, cause: Ending, now: Instant) {
        self.silence.restart(now);
        // Requests that it had already are no further failure.
        if self.out_until().is_some_and(|until| until > now) {
            return;
        }
        // The pool logs why it cannot connect.
        if self.cause != Some(cause) && cause != Ending::Unreachable {
            tracing::warn!(
                upstream = self.address,
                cause = cause.text(),
                "upstream is left out"
            );
        }
        (self.standing, self.cause) = (
            Standing::Out {
                until: now + self.pause,
            },
            Some(cause),
        );
        self.pause = LONGEST_PAUSE.min(self.pause * 2);
    }

    pub(super) fn end_return(&mut self, now: Instant) {
        if matches!(self.standing, Standing::Returning { since } if now - since >= RETURN) {
            (self.standing, self.pause) = (Standing::Up, FIRST_PAUSE);
        }
    }

    #[cfg(feature = "admin")]
    pub(super) fn condition(&self, patience: Duration, now: Instant) -> Condition {
        match self.standing {
            Standing::Out { .. } => Condition::Out,
            _ if !self.serves(patience, now) => Condition::Silent,
            _ if self.errors_in_a_row >= MAX_ERRORS_IN_A_ROW => Condition::Failing,
            Standing::Returning { .. } => Condition::Returning,
            Standing::Up => Condition::Up,
        }
    }
}
