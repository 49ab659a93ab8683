//! Reads one address of the engine, again and again.

use std::sync::Weak;
use std::time::Duration;

use futures_util::future::join;
use tokio::time::{Instant, sleep};

use super::Following;
use super::api::{Api, Failure, off_the_runtime};
use super::engines::{Reader, reader_of};
use super::names::{MAX_ALIASES, Names};
use super::source::Part;
use crate::search::Engine;

const PAUSE: Duration = Duration::from_secs(1);
const ALIAS_PAUSE: Duration = Duration::from_secs(5);

pub(super) struct Task {
    pub following: Weak<Following>,
    pub at: usize,
    pub api: Api,
}

/// A reader, for as long as the policy's engine is this one.
type ReaderOf = Option<(Engine, Box<dyn Reader>)>;

impl Task {
    pub(super) async fn run(self) {
        join(self.read_state(), self.read_aliases()).await;
    }

    async fn read_state(&self) {
        let mut kept = None;
        while let Some(following) = self.following.upgrade() {
            let reading = match self.reader(&following, Part::State, &mut kept) {
                Some(reader) => self.note(&following, Part::State, reader.state(&self.api).await),
                None => None,
            };
            following.update(self.at, reading);
            drop(following);
            sleep(PAUSE).await;
        }
    }

    /// The addresses are of one engine, so they take turns. One that has failed tries by itself.
    async fn read_aliases(&self) {
        let (mut kept, mut has_failed) = (None, false);
        while let Some(following) = self.following.upgrade() {
            let reader = self.reader(&following, Part::Aliases, &mut kept);
            if let Some(reader) = reader.filter(|_| has_failed || take_turn(&following)) {
                let aliases = reader.aliases(&self.api).await.and_then(|aliases| {
                    let text = format!("the engine has over {MAX_ALIASES} pairs of an alias and an index, so new ones are not known");
                    let too_many = Failure { text, status: None };
                    (aliases.len() <= MAX_ALIASES).then_some(aliases).ok_or(too_many)
                });
                let aliases = self.note(&following, Part::Aliases, aliases);
                has_failed = aliases.is_none();
                if let Some(aliases) = aliases {
                    let size = aliases.len() * 100;
                    let replace = move || drop(following.set_names(Names::new(aliases)));
                    off_the_runtime(size, replace).await;
                }
            } else {
                drop(following);
            }
            sleep(if has_failed { ALIAS_PAUSE } else { PAUSE }).await;
        }
    }

    /// `None` if the policy does not want this part.
    fn reader<'k>(
        &self,
        following: &Following,
        part: Part,
        kept: &'k mut ReaderOf,
    ) -> Option<&'k mut dyn Reader> {
        let mut state = following.state.lock();
        let wanted = state.settings.as_ref().filter(|(it, _)| match part {
            Part::State => it.reads_state(),
            Part::Aliases => it.aliases,
        });
        let Some(&(_, engine)) = wanted else {
            state.sources[self.at].clear_error(part);
            return None;
        };
        if kept.as_ref().is_none_or(|(known, _)| *known != engine) {
            *kept = Some((engine, reader_of(engine)?));
        }
        Some(&mut *kept.as_mut()?.1)
    }

    fn note<T>(&self, following: &Following, part: Part, result: Result<T, Failure>) -> Option<T> {
        following.state.lock().sources[self.at].note(part, result.as_ref().err());
        result.ok()
    }
}

fn take_turn(following: &Following) -> bool {
    let (due, now) = (&mut following.state.lock().aliases_due, Instant::now());
    let is_due = due.is_none_or(|due| due <= now);
    if is_due {
        *due = Some(now + ALIAS_PAUSE);
    }
    is_due
}
