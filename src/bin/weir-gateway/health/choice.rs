//! The rules by which an upstream is chosen, left out and taken back.
//!
//! A request goes to the upstream that has the fewest unanswered. One that fails while another does
//! not is left out for a pause, which doubles each time. Then one request tries it, and after a
//! success it may have a few more at once each second.
//!
//! It is left out when it cannot be connected to within 2 seconds; closes with no answer, and has served no other
//! meanwhile; gives three 5xx in a row; answers nothing while two requests wait for a second, or for four times the
//! slowest recent answer; or answers nothing until the timeout, or until a client has waited that second and left.
//! The request that tries it again is a search, if any come.

use std::time::Duration;

use tokio::time::Instant;

use super::{Ending, Errand, Record, Visit};

/// An upstream is silent once requests have waited for it this long, and this many times the
/// slowest recent answer of any.
const SILENCE: std::ops::RangeInclusive<Duration> =
    Duration::from_secs(1)..=Duration::from_secs(60);
const TIMES_SLOWEST: u32 = 4;
const RECENT: Duration = Duration::from_secs(60);
/// A write tries a doubtful upstream only if no search has come for this long.
const SEARCH_WAIT: Duration = Duration::from_secs(5);

pub struct State {
    pub records: Vec<Record>,
    /// Where the next round starts.
    next: usize,
    slowest: (Duration, Instant),
    last_search: Option<Instant>,
}

impl State {
    pub fn new(names: impl Iterator<Item = String>) -> Self {
        Self {
            records: names.map(Record::new).collect(),
            next: 0,
            slowest: (Duration::ZERO, Instant::now()),
            last_search: None,
        }
    }

    /// Also says whether the request is a trial.
    pub fn choose(
        &mut self,
        tried: &[usize],
        errand: Errand,
        now: Instant,
    ) -> Option<(usize, bool)> {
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
    pub fn review(&mut self, now: Instant) {
        let patience = self.patience(now);
        for at in 0..self.records.len() {
            self.records[at].end_return(now);
            if self.records[at].has_kept_two_waiting(patience, now) && self.is_alone(at, now) {
                self.records[at].leave_out(Ending::TimedOut, now);
            }
        }
    }

    pub fn end_visit(&mut self, visit: &Visit<'_>, now: Instant) {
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
    pub fn is_alone(&self, at: usize, now: Instant) -> bool {
        let does_well =
            |record: &Record| record.serves(self.patience(now), now) && record.errors_in_a_row == 0;
        let mut others = self
            .records
            .iter()
            .enumerate()
            .filter(|(other, _)| *other != at);
        others.any(|(_, record)| does_well(record))
    }

    pub fn patience(&self, now: Instant) -> Duration {
        let (slowest, at) = self.slowest;
        let recent = if now.saturating_duration_since(at) > RECENT {
            Duration::ZERO
        } else {
            slowest
        };
        (recent * TIMES_SLOWEST).clamp(*SILENCE.start(), *SILENCE.end())
    }
}
