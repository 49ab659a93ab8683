//! Chooses the upstream for each request, by how they have answered others.

mod choice;
mod record;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use choice::State;
#[cfg(feature = "admin")]
pub use record::Condition;
pub use record::{Ending, Record};

const LOOK: Duration = Duration::from_millis(100);

pub struct Health(Mutex<State>);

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
    pub fn new(names: impl Iterator<Item = String>) -> Arc<Self> {
        Arc::new(Self(Mutex::new(State::new(names))))
    }

    pub fn choose(self: &Arc<Self>, tried: &[usize], errand: Errand) -> Option<Turn> {
        let mut state = self.0.lock();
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
    pub fn records(&self) -> Vec<(Condition, Record)> {
        let (mut state, now) = (self.0.lock(), Instant::now());
        state.review(now);
        let patience = state.patience(now);
        let with_condition = |record: &Record| (record.condition(patience, now), record.clone());
        state.records.iter().map(with_condition).collect()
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
            self.0.health.0.lock().records[self.0.at].begin_wait(since);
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
            let (mut state, at, now) = (self.0.health.0.lock(), self.0.at, Instant::now());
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
        let record = &mut self.health.0.lock().records[self.at];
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
        self.turn.health.0.lock().end_visit(self, Instant::now());
    }
}
