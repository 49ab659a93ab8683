//! Reads one address of the engine, again and again.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{FutureExt, join};
use http::Response;
use tokio::time::{Instant, sleep};

use super::api::{Api, Failure, off_the_runtime};
use super::engines::{Reader, reader_of};
use super::names::{MAX_ALIASES, Names};
use super::reading::{Reading, percent};
use super::{Following, Pool};
use crate::policy::PolicyHandle;
use crate::search::{Action, Engine};

const PAUSE: Duration = Duration::from_secs(1);
const ALIAS_PAUSE: Duration = Duration::from_secs(5);
/// For how long a reading's load stands. An engine that died while it was full must not stop writes for ever.
const STANDING: Duration = Duration::from_secs(10);

pub(super) struct Source {
    name: String,
    pub reading: Reading,
    pub read_at: Option<Instant>,
    /// When a node was last seen to have refused work.
    pub refused_at: Option<Instant>,
    pub is_avoided: Arc<AtomicBool>,
    /// Why each [`Part`] was last not read.
    errors: [Option<String>; 2],
    /// The part whose error has been logged.
    logged: Option<Part>,
    failures: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Part {
    State,
    Aliases,
}

/// What was last read at one address of the engine. Each figure is that of its worst node.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct EngineStats {
    /// The name that it is followed under.
    pub name: String,
    /// Why the last reading failed.
    pub error: Option<String>,
    /// What the engine is short of, if the last reading has it under pressure.
    pub pressure: Option<String>,
    /// Readings that have failed.
    pub failures: u64,
    /// The time since the last reading that succeeded.
    pub age: Option<Duration>,
    /// The heap or memory in use, in percent, if the engine has told it lately.
    pub heap_percent: Option<u64>,
    /// The same for its disk.
    pub disk_percent: Option<u64>,
    /// The writes that are queued.
    pub tasks: u64,
    /// How long ago the task that is being processed was accepted, if others are queued.
    pub task_age: Duration,
    /// The aliases and data streams that are known.
    pub aliases: u64,
}

/// One address of the engine that a policy follows. See [`PolicyHandle::follow`].
#[derive(Clone)]
pub struct FollowedEngine {
    following: Weak<Following>,
    is_avoided: Arc<AtomicBool>,
}

impl PolicyHandle {
    /// Reads the engine's state for `[follow]`, on a task of the current runtime, for as long as the
    /// policy lives. Nothing is read while the policy has no such section.
    ///
    /// `get` sends a GET for a path and query to the engine, with your credentials. Call this once for
    /// each address that your requests go to, before the layer is applied. `name` goes into logs and
    /// statistics.
    ///
    /// ```
    /// use tower_weir::policy::{Policy, PolicyLayer};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), tower::BoxError> {
    /// let layer = PolicyLayer::new(Policy::from_toml("engine = 'meilisearch'\n[follow]")?)?;
    /// layer.handle().follow("meilisearch", |_target| async {
    ///     // Your HTTP client goes here.
    ///     http::Response::builder().body(r#"{"total": 7}"#.into())
    /// });
    ///
    /// tokio::time::sleep(std::time::Duration::from_secs(2)).await;
    /// assert_eq!(layer.handle().stats().engines[0].tasks, 7);
    /// # Ok(()) }
    /// ```
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub fn follow<F, E>(
        &self,
        name: impl Into<String>,
        get: impl Fn(String) -> F + Send + Sync + 'static,
    ) -> FollowedEngine
    where
        F: Future<Output = Result<Response<Bytes>, E>> + Send + 'static,
        E: fmt::Display,
    {
        let api = Api(Box::new(move |target| {
            let answer = get(target.to_owned());
            answer
                .map(|it| it.map_err(|error| error.to_string()))
                .boxed()
        }));
        let following = self.active().following.clone();
        let sources = &mut following.state.lock().sources;
        let follower = FollowedEngine {
            following: Arc::downgrade(&following),
            is_avoided: Arc::default(),
        };
        let task = Task {
            following: follower.following.clone(),
            at: sources.len(),
            api,
        };
        sources.push(Source {
            name: name.into(),
            reading: Reading::default(),
            read_at: None,
            refused_at: None,
            is_avoided: follower.is_avoided.clone(),
            errors: [None, None],
            logged: None,
            failures: 0,
        });
        tokio::spawn(async move { join(task.read_state(), task.read_aliases()).await });
        follower
    }
}

impl FollowedEngine {
    /// Tells the policy that the engine has refused a request, or an item of one, for its load. Fewer
    /// of that kind then run at once.
    pub fn report_overload(&self, action: Action) {
        let Some(following) = self.following.upgrade() else {
            return;
        };
        let state = following.state.lock();
        let heeds = matches!(&state.settings, Some((it, _)) if it.heed_overload);
        drop(state);
        following.strain(match action {
            Action::Search if heeds => &[Pool::Searches],
            Action::Write | Action::Update | Action::Delete if heeds => {
                &[Pool::LargeWrites, Pool::Writes]
            }
            _ => &[],
        });
    }

    /// Whether its heap is high while that at another address is not. Large writes are then not
    /// held, so send them to the other.
    pub fn should_avoid_large_writes(&self) -> bool {
        self.is_avoided.load(Relaxed)
    }
}

impl fmt::Debug for FollowedEngine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FollowedEngine").finish_non_exhaustive()
    }
}

struct Task {
    following: Weak<Following>,
    at: usize,
    api: Api,
}

/// A reader, for as long as the policy's engine is this one.
type ReaderOf = Option<(Engine, Box<dyn Reader>)>;

impl Task {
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

    /// An engine that is down fails both parts, and is worth one warning.
    fn note<T>(&self, following: &Following, part: Part, result: Result<T, Failure>) -> Option<T> {
        let source = &mut following.state.lock().sources[self.at];
        let engine = source.name.clone();
        match &result {
            Ok(_) if source.clear_error(part) => {
                tracing::info!(engine, "the engine can be followed again");
            }
            Ok(_) => {}
            Err(Failure { text, .. }) => {
                source.failures += 1;
                source.errors[part as usize] = Some(text.clone());
                if source.logged.is_none() {
                    source.logged = Some(part);
                    tracing::warn!(
                        engine,
                        error = text,
                        "cannot follow the engine; requests go on under the other limits"
                    );
                }
            }
        }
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

impl Source {
    pub(super) fn age(&self) -> Option<Duration> {
        self.read_at.map(|at| at.elapsed())
    }

    pub(super) fn is_fresh(&self) -> bool {
        self.age().is_some_and(|age| age < STANDING)
    }

    pub(super) fn forget_old_load(&mut self) {
        if !self.is_fresh() {
            (self.reading.tasks, self.reading.task_age) = (0, Duration::ZERO);
            self.reading
                .nodes
                .values_mut()
                .for_each(|it| it.forget_load());
        }
    }

    /// True if its error had been logged.
    fn clear_error(&mut self, part: Part) -> bool {
        self.errors[part as usize] = None;
        self.logged.take_if(|logged| *logged == part).is_some()
    }

    pub(super) fn stats(&self, aliases: u64, pressure: Option<String>) -> EngineStats {
        let nodes = self.reading.nodes.values().filter(|_| self.is_fresh());
        let heaps = nodes
            .clone()
            .filter_map(|it| Some(percent(it.heap_used, it.heap_total?)));
        EngineStats {
            name: self.name.clone(),
            error: self.errors.iter().flatten().next().cloned(),
            pressure,
            failures: self.failures,
            age: self.age(),
            heap_percent: heaps.max(),
            disk_percent: nodes.filter_map(|it| it.disk_percent).max(),
            tasks: self.reading.tasks,
            task_age: self.reading.task_age,
            aliases,
        }
    }
}
