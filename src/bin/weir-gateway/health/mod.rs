//! Chooses the upstream for each request, by how they have answered others.
//!
//! A request goes to the upstream that has the fewest unanswered. One that fails while another does
//! not is left out for a pause, which doubles each time. Then one request tries it, and after a
//! success it may have a few more at once each second.
//!
//! It is left out when it cannot be connected to within 2 seconds; closes with no answer, and has served no other
//! meanwhile; gives three 5xx in a row; answers nothing while two requests wait for a second, or for four times the
//! slowest recent answer; or answers nothing until the timeout, or until a client has waited that second and left.
//! The request that tries it again is a search, if any come.

mod record;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

pub use record::{Ending, Record};

/// An upstream is silent once requests have waited for it this long, and this many times the
/// slowest recent answer of any.
const SILENCE: std::ops::RangeInclusive<Duration> =
    Duration::from_secs(1)..=Duration::from_secs(60);
const TIMES_SLOWEST: u32 = 4;
const RECENT: Duration = Duration::from_secs(60);
/// A write tries a doubtful upstream only if no search has come for this long.
const SEARCH_WAIT: Duration = Duration::from_secs(5);
const LOOK: Duration = Duration::from_millis(100);

pub struct Health(Mutex<State>);

struct State {
    records: Vec<Record>,
    /// Where the next round starts.
    next: usize,
    slowest: (Duration, Instant),
    last_search: Option<Instant>,
}

/// What a request can afford.
#[derive(Clone, Copy, PartialEq)]
pub enum Errand {
    /// It can go elsewhere afterwards.
    Search,
    /// It is sent once, to any upstream rather than none.
    Once,
    /// It has had an answer of a kind, so only an upstream that does well is worth it.
    Again,
}

/// A request's turn at one upstream, until all clones are dropped.
#[derive(Clone)]
pub struct Turn(Arc<Assignment>);

struct Assignment {
    health: Arc<Health>,
    at: usize,
    is_trial: bool,
}

/// A request that the upstream has.
pub struct Visit<'a> {
    turn: &'a Assignment,
    since: Instant,
    /// It has a large body, so its time may be the client's.
    is_upload: bool,
    ending: Ending,
}

impl Health {
    pub fn new(addresses: impl Iterator<Item = String>) -> Arc<Self> {
        Arc::new(Self(Mutex::new(State {
            records: addresses.map(Record::new).collect(),
            next: 0,
            slowest: (Duration::ZERO, Instant::now()),
            last_search: None,
        })))
    }

    pub fn choose(self: &Arc<Self>, tried: &[usize], errand: Errand) -> Option<Turn> {
        let mut state = self.state();
        let (at, is_trial) = match state.records.len() {
            1 => tried.is_empty().then_some((0, false))?,
            _ => state.choose(tried, errand, Instant::now())?,
        };
        state.records[at].assigned += 1;
        state.records[at].has_trial |= is_trial;
        let health = self.clone();
        Some(Turn(Arc::new(Assignment {
            health,
            at,
            is_trial,
        })))
    }

    #[cfg(feature = "admin")]
    pub fn records(&self) -> Vec<(&'static str, Record)> {
        let (mut state, now) = (self.state(), Instant::now());
        state.review(now);
        let with_state = |record: &Record| (record.state(state.patience(now), now), record.clone());
        state.records.iter().map(with_state).collect()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    /// Also says whether the request is a trial.
    fn choose(&mut self, tried: &[usize], errand: Errand, now: Instant) -> Option<(usize, bool)> {
        self.review(now);
        if errand == Errand::Search {
            self.last_search = Some(now);
        }
        let (count, patience, records) = (self.records.len(), self.patience(now), &self.records);
        let untried = (0..count)
            .map(|step| (self.next + step) % count)
            .filter(|at| !tried.contains(at));

        let may_risk = errand == Errand::Search
            || self.last_search.is_none_or(|last| now - last > SEARCH_WAIT);
        let mut due = untried
            .clone()
            .filter(|at| records[*at].wants_trial(may_risk, patience, now));
        if let Some(at) = due.next().filter(|_| tried.is_empty()) {
            return Some((at, true));
        }
        let serving = untried
            .clone()
            .filter(|at| records[*at].serves(patience, now));
        let serving =
            serving.filter(|at| errand != Errand::Again || records[*at].errors_in_a_row == 0);
        let best = serving.min_by_key(|at| (!records[*at].has_room(now), records[*at].assigned));
        let last_resort =
            || untried.min_by_key(|at| (records[*at].out_until(), records[*at].assigned));
        let at = best.or_else(|| last_resort().filter(|_| errand != Errand::Again))?;
        self.next = at + 1;
        Some((at, false))
    }

    /// Only time makes an upstream silent, or ends its return.
    fn review(&mut self, now: Instant) {
        let patience = self.patience(now);
        for at in 0..self.records.len() {
            self.records[at].end_return(now);
            if self.records[at].has_kept_two_waiting(patience, now) && self.is_alone(at, now) {
                self.records[at].leave_out(Ending::TimedOut, now);
            }
        }
    }

    fn end_visit(&mut self, visit: &Visit<'_>, now: Instant) {
        let (at, took, patience) = (visit.turn.at, now - visit.since, self.patience(now));
        let is_slowest = took > self.slowest.0 || now - self.slowest.1 > RECENT;
        if is_slowest && visit.ending == Ending::Answered && !visit.is_upload {
            self.slowest = (took, now);
        }
        let has_waited_long = match visit.is_upload {
            true => took >= patience,
            false => self.records[at].end_wait(patience, now),
        };
        let is_sign = visit.ending != Ending::Abandoned || has_waited_long;
        if is_sign
            && self.records[at].note(visit.ending, visit.since, now)
            && (visit.ending == Ending::Unreachable || self.is_alone(at, now))
        {
            self.records[at].leave_out(visit.ending, now);
        }
    }

    /// Whether another upstream does well, so that the fault is not that of the requests.
    fn is_alone(&self, at: usize, now: Instant) -> bool {
        let does_well =
            |record: &Record| record.serves(self.patience(now), now) && record.errors_in_a_row == 0;
        let mut others = self
            .records
            .iter()
            .enumerate()
            .filter(|(other, _)| *other != at);
        others.any(|(_, record)| does_well(record))
    }

    fn patience(&self, now: Instant) -> Duration {
        let (slowest, at) = self.slowest;
        let recent = if now.saturating_duration_since(at) > RECENT {
            Duration::ZERO
        } else {
            slowest
        };
        (recent * TIMES_SLOWEST).clamp(*SILENCE.start(), *SILENCE.end())
    }
}

impl Turn {
    pub fn upstream(&self) -> usize {
        self.0.at
    }

    pub fn is_trial(&self) -> bool {
        self.0.is_trial
    }

    pub fn visit(&self, is_upload: bool) -> Visit<'_> {
        let since = Instant::now();
        if !is_upload {
            self.0.health.state().records[self.0.at].begin_wait(since);
        }
        Visit {
            turn: &self.0,
            since,
            is_upload,
            ending: Ending::Abandoned,
        }
    }

    /// Resolves once the upstream is left out, and another is there to go to.
    pub async fn until_hopeless(&self) {
        loop {
            tokio::time::sleep(LOOK).await;
            let (mut state, at, now) = (self.0.health.state(), self.0.at, Instant::now());
            state.review(now);
            let record = &state.records[at];
            if record.out_until().is_some_and(|until| until > now) && state.is_alone(at, now) {
                return;
            }
        }
    }
}

impl Drop for Assignment {
    fn drop(&mut self) {
        let record = &mut self.health.state().records[self.at];
        record.assigned -= 1;
        record.has_trial &= !self.is_trial;
    }
}

impl Visit<'_> {
    pub fn end(mut self, ending: Ending) {
        self.ending = ending;
    }
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        self.turn.health.state().end_visit(self, Instant::now());
    }
}
