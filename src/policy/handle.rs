use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, PoisonError, RwLock, RwLockReadGuard};

use super::log::{log_change, log_warning};
use super::membership::{Change, Fleet, Observer};
use super::reload::Reloads;
use super::runtime::ActivePolicy;
use super::spec::{Provided, Store, edit_file};
use super::{EngineStats, Limit, Policy, PolicyError};
use crate::algorithm::Lock;
use crate::middleware::options::{Advice, EmergencyBlock, Stats};

/// Reads and changes a running policy. Clones share it.
///
/// A request sees the policy before a change or after it, never a mix. A limit that keeps its name
/// keeps its counters, the allowance used, its requests in flight and its waiters. After an error
/// nothing has changed.
///
/// If the policy came from a file, each change is saved there first, with the file's comments and
/// any edits made by hand. That blocks, so call it from `spawn_blocking` in async code.
///
/// With `fleet = true`, a change is made to the fleet's newest policy, and reaches every instance.
/// It blocks until Redis has it, and fails while Redis is away.
///
/// ```
/// use tower_weir::policy::{Limit, Policy, PolicyLayer};
///
/// let handle = PolicyLayer::new(Policy::default())?.handle();
/// handle.set_limit("searches", Limit::builder().concurrency(8).build()?)?;
/// assert_eq!(handle.stats().limits["searches"].concurrency, Some(8));
/// # Ok::<(), tower_weir::policy::PolicyError>(())
/// ```
#[derive(Clone)]
pub struct PolicyHandle(pub(super) Arc<Shared>);

pub(super) struct Shared {
    /// Requests decide under the read lock, since a change also alters the limiters themselves.
    /// The next version is built outside it.
    active: RwLock<Arc<ActivePolicy>>,
    /// Held for the whole of a change, so that none is lost.
    changing: Lock<()>,
    /// The settings by which it has joined a fleet. Taken before `changing`, and held for longer.
    joined: Lock<Option<Store>>,
    pub fleet: Lock<Option<Arc<dyn Fleet>>>,
    #[cfg_attr(not(any(feature = "admin", feature = "redis")), expect(dead_code))]
    pub observer: Lock<Option<Arc<Observer>>>,
    file: Option<PathBuf>,
    /// Whether any limit has slots, without the lock.
    pub has_slots: AtomicBool,
    block: EmergencyBlock,
    pub reloads: Reloads,
    /// Known once a layer has been applied.
    provided: OnceLock<Provided>,
}

/// The figures of a policy.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct PolicyStats {
    /// Each named limit, and those of `[follow]`, whose names start with `follow/`.
    pub limits: BTreeMap<String, Stats>,
    /// The `[memory]` section. Without one, the default guard of counted bodies, once that has
    /// delayed or refused any.
    pub memory: Option<Stats>,
    /// The `[backlog]` section, with the signals of `[follow]`.
    pub backlog: Option<Stats>,
    /// With `[follow]`, each address that is [followed](PolicyHandle::follow).
    pub engines: Vec<EngineStats>,
    /// Requests admitted by the policy as a whole, and those refused by its address lists or by
    /// the emergency block.
    pub clients: Stats,
}

impl PolicyHandle {
    /// The policy in force.
    pub fn policy(&self) -> Arc<Policy> {
        self.active().policy.clone()
    }

    /// Replaces the whole policy. One that has no `[bans]` leaves the bans as they are.
    pub fn set_policy(&self, policy: Policy) -> Result<(), PolicyError> {
        self.update(|current| {
            current.replace(policy.clone());
            Ok(())
        })
    }

    /// Adds a limit, or replaces the one of that name.
    pub fn set_limit(&self, name: &str, limit: Limit) -> Result<(), PolicyError> {
        self.update(|policy| policy.insert_limit(name, limit.clone()).map(drop))
    }

    /// Removes a limit. It is an error if there is none of that name.
    pub fn remove_limit(&self, name: &str) -> Result<(), PolicyError> {
        self.update(|policy| {
            policy
                .remove_limit(name)
                .map(drop)
                .ok_or_else(|| unknown(name))
        })
    }

    /// Switches one limit between watching and enforcing.
    pub fn set_watch(&self, name: &str, watch: bool) -> Result<(), PolicyError> {
        self.update(|policy| {
            policy
                .limits
                .get_mut(name)
                .ok_or_else(|| unknown(name))?
                .watch = watch;
            Ok(())
        })
    }

    /// Makes several changes as one. `change` runs again if someone saves the file or changes
    /// the fleet's policy meanwhile, and must not change anything through a handle itself.
    pub fn update(
        &self,
        change: impl Fn(&mut Policy) -> Result<(), PolicyError>,
    ) -> Result<(), PolicyError> {
        self.0.reloads.forget_version();
        self.in_turn(|| match self.fleet() {
            Some(fleet) => fleet.update(self, &change),
            None => self.update_alone(&change),
        })
    }

    /// Starts new samples of what each limit's keys ask for, on which its [advice](Self::advice)
    /// rests. The admin API's router starts them too. Until then, the limits spend nothing on it.
    pub fn start_sampling(&self) {
        let active = self.active().clone();
        active.rules.iter().for_each(|rule| rule.restart_sample());
        active.counters.switch.start_sampling();
    }

    /// What the traffic [sampled](Self::start_sampling) so far says that the numbers of the limit
    /// `name` should be. `None` if there is no such limit.
    pub fn advice(&self, name: &str) -> Option<Advice> {
        let active = self.active().clone();
        Some(active.rule(name)?.advice())
    }

    /// The policy's emergency block. Its exempt addresses and paths pass.
    pub fn block(&self) -> &EmergencyBlock {
        &self.0.block
    }

    /// The counters and gauges.
    pub fn stats(&self) -> PolicyStats {
        let active = self.active().clone();
        let limits = active.rules.iter();
        let following = active.policy.follow.as_ref().map(|_| &active.following);
        PolicyStats {
            limits: limits
                .map(|rule| (rule.name.clone(), rule.stats()))
                .chain(following.iter().flat_map(|it| it.limit_stats()))
                .collect(),
            memory: (active.policy.memory.is_some() || active.memory.has_held())
                .then(|| active.memory.stats()),
            backlog: active
                .backlog_settings
                .as_ref()
                .map(|_| active.backlog.counters.stats()),
            engines: active.engine_stats(),
            clients: active.counters.stats(),
        }
    }

    pub(super) fn new(policy: Policy, file: Option<PathBuf>) -> Result<Self, PolicyError> {
        let empty = Arc::new(ActivePolicy::empty());
        let first = empty.successor(policy, None)?;
        let block = EmergencyBlock::new();
        block.add_follower(&empty.counters.switch);
        let handle = Self(Arc::new(Shared {
            active: RwLock::new(empty.clone()),
            changing: Lock::default(),
            joined: Lock::default(),
            fleet: Lock::default(),
            observer: Lock::default(),
            file,
            has_slots: AtomicBool::new(false),
            block,
            reloads: Reloads::new(),
            provided: OnceLock::new(),
        }));
        handle.install(first);
        handle.in_turn(|| Ok(()))?;
        Ok(handle)
    }

    pub(crate) fn file(&self) -> Option<&Path> {
        self.0.file.as_deref()
    }

    pub(crate) fn lock_changes(&self) -> impl Sized {
        self.0.changing.lock()
    }

    /// Makes one change at a time, and then follows what it has made of `[store]`.
    pub(super) fn in_turn(
        &self,
        change: impl FnOnce() -> Result<(), PolicyError>,
    ) -> Result<(), PolicyError> {
        let (mut joined, changing) = (self.0.joined.lock(), self.lock_changes());
        let changed = change();
        drop(changing);
        changed.and(self.follow_store(&mut joined))
    }

    fn update_alone(&self, change: &Change<'_>) -> Result<(), PolicyError> {
        let (old, next) = (self.policy(), RefCell::new(None));
        // All that can fail happens here, before the file is written.
        let prepare = |policy: &mut Policy| {
            if self.file_is_empty() {
                policy.clone_from(&old);
            }
            let before = policy.clone();
            change(policy)?;
            policy.restore_secrets(&before)?;
            *next.borrow_mut() = Some(self.prepare(policy.clone())?);
            Ok(())
        };
        match self.file() {
            Some(path) => drop(edit_file(path, &prepare)?),
            None => prepare(&mut Policy::clone(&old))?,
        }
        next.into_inner()
            .into_iter()
            .for_each(|next| self.install(next));
        Ok(())
    }

    /// The next version, which changes nothing until it is installed.
    pub(crate) fn prepare(&self, policy: Policy) -> Result<ActivePolicy, PolicyError> {
        let old = self.active().clone();
        old.successor(policy, self.version_before_reload().as_deref())
    }

    pub(crate) fn active(&self) -> RwLockReadGuard<'_, Arc<ActivePolicy>> {
        self.0.active.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// The first call warns of what the policy needs beyond that, and so does each change after it.
    pub(super) fn note_provided(&self, provided: impl FnOnce() -> Provided) {
        self.0.provided.get_or_init(|| {
            let provided = provided();
            self.policy()
                .unmet_needs(&provided)
                .iter()
                .for_each(log_warning);
            provided
        });
    }

    /// A save that failed leaves an empty file, which must not be taken to lift every limit.
    pub(crate) fn file_is_empty(&self) -> bool {
        let file = self.0.file.as_ref().and_then(|path| path.metadata().ok());
        file.is_some_and(|file| file.len() == 0)
    }

    pub(crate) fn install(&self, next: ActivePolicy) {
        let next = Arc::new(next);
        self.0.has_slots.store(next.has_slots(), Relaxed);
        let active = self.0.active.write();
        let mut active = active.unwrap_or_else(PoisonError::into_inner);
        next.tune_limiters();
        // It is freed outside the lock.
        let old = std::mem::replace(&mut *active, next.clone());
        drop(active);
        next.catch_up();
        log_change(&old.policy, &next.policy, self.0.provided.get());
    }
}

fn unknown(name: &str) -> PolicyError {
    PolicyError::new("limits", format!("there is no limit named {name:?}"))
}

impl fmt::Debug for PolicyHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PolicyHandle")
            .field("file", &self.0.file)
            .field("limits", &self.policy().limits.len())
            .finish_non_exhaustive()
    }
}
