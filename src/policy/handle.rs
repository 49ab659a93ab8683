use std::cell::RefCell;
use std::collections::{BTreeMap, HashSet};
use std::fmt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Once, OnceLock, PoisonError, RwLock, RwLockReadGuard};

use super::runtime::ActivePolicy;
use super::spec::{Provided, edit_file};
use super::{Limit, Policy, PolicyError, reload};
use crate::gate::limit::{EmergencyBlock, Stats};
use crate::limiter::Lock;

/// Reads and changes a running policy. Clones share it.
///
/// A request sees the policy before a change or after it, never a mix. A limit that keeps its name
/// keeps its counters, the allowance used, its requests in flight and its waiters. After an error
/// nothing has changed.
///
/// If the policy came from a file, each change is saved there first, with the file's comments and
/// any edits made by hand. That blocks, so call it from `spawn_blocking` in async code.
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
    pub file: Option<PathBuf>,
    /// Whether any limit has slots, without the lock.
    pub has_slots: AtomicBool,
    block: EmergencyBlock,
    reloader: Once,
    /// Known once a layer has been applied.
    provided: OnceLock<Provided>,
}

/// The figures of a policy.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct PolicyStats {
    /// Each named limit.
    pub limits: BTreeMap<String, Stats>,
    /// The `[memory]` section. Without one, the default guard of counted bodies, once that has
    /// delayed or refused any.
    pub memory: Option<Stats>,
    /// Requests admitted by the policy as a whole, and those refused by its address lists or by
    /// the emergency block.
    pub clients: Stats,
}

impl PolicyHandle {
    /// The policy in force.
    pub fn policy(&self) -> Arc<Policy> {
        self.active().policy.clone()
    }

    /// Replaces the whole policy.
    pub fn set_policy(&self, policy: Policy) -> Result<(), PolicyError> {
        self.update(|current| {
            *current = policy.clone();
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

    /// Makes several changes as one. `change` runs again if someone saves the file meanwhile, and
    /// must not change anything through a handle itself.
    pub fn update(
        &self,
        change: impl Fn(&mut Policy) -> Result<(), PolicyError>,
    ) -> Result<(), PolicyError> {
        let _one_at_a_time = self.0.changing.lock();
        let old = self.active().clone();
        let next = RefCell::new(None);
        // All that can fail happens here, before the file is written.
        let prepare = |policy: &mut Policy| {
            if self.file_is_empty() {
                policy.clone_from(&old.policy);
            }
            let before = policy.clone();
            change(policy)?;
            policy.restore_secrets(&before)?;
            *next.borrow_mut() = Some(old.successor(policy.clone())?);
            Ok(())
        };
        match &self.0.file {
            Some(path) => drop(edit_file(path, &prepare)?),
            None => prepare(&mut Policy::clone(&old.policy))?,
        }
        next.into_inner()
            .into_iter()
            .for_each(|next| self.install(&old, next));
        Ok(())
    }

    /// Reads the policy's file again. It is an error if the policy came from none, or if the file
    /// has become empty.
    pub fn reload(&self) -> Result<(), PolicyError> {
        let no_file = || PolicyError::new("", "this policy did not come from a file");
        let _one_at_a_time = self.0.changing.lock();
        let policy = Policy::from_file(self.0.file.as_ref().ok_or_else(no_file)?)?;
        let old = self.active().clone();
        if policy == *old.policy {
            return Ok(());
        }
        if self.file_is_empty() {
            let message = "the file is empty; write `enabled = false` to lift all limits";
            return Err(PolicyError::new("", message));
        }
        self.install(&old, old.successor(policy)?);
        Ok(())
    }

    /// The policy's emergency block. Its exempt addresses and paths pass.
    pub fn block(&self) -> &EmergencyBlock {
        &self.0.block
    }

    /// The counters and gauges.
    pub fn stats(&self) -> PolicyStats {
        let active = self.active().clone();
        let limits = active.rules.iter();
        PolicyStats {
            limits: limits
                .map(|rule| (rule.name.clone(), rule.stats()))
                .collect(),
            memory: (active.policy.memory.is_some() || active.memory.has_held()).then(|| {
                let mut stats = active.memory.ledger.stats();
                active.memory.add_gauges(&mut stats);
                stats
            }),
            clients: active.ledger.stats(),
        }
    }

    pub(super) fn new(policy: Policy, file: Option<PathBuf>) -> Result<Self, PolicyError> {
        if let Some(file) = file
            .as_ref()
            .filter(|_| policy.enabled && policy.limits_nothing())
        {
            let file = file.display();
            tracing::warn!(%file, "the policy limits nothing: add a `[limits.NAME]` table, or write `enabled = false` if that is meant");
        }
        let empty = Arc::new(ActivePolicy::empty());
        let first = empty.successor(policy)?;
        let block = EmergencyBlock::new();
        block.add_follower(&empty.ledger.switch);
        let handle = Self(Arc::new(Shared {
            active: RwLock::new(empty.clone()),
            changing: Lock::default(),
            file,
            has_slots: AtomicBool::new(false),
            block,
            reloader: Once::new(),
            provided: OnceLock::new(),
        }));
        handle.install(&empty, first);
        Ok(handle)
    }

    pub(crate) fn active(&self) -> RwLockReadGuard<'_, Arc<ActivePolicy>> {
        self.0.active.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Lends the means by which the policy tells a request's client and action.
    #[cfg(feature = "admin")]
    pub(crate) fn with_readers<T>(
        &self,
        read: impl FnOnce(&crate::key::ClientIp, Option<super::Engine>) -> T,
    ) -> T {
        let active = self.active();
        read(&active.client, active.policy.engine)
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

    pub(super) fn start_reloading(&self) {
        self.0.reloader.call_once(|| reload::start(self));
    }

    /// A save that failed leaves an empty file, which must not be taken to lift every limit.
    fn file_is_empty(&self) -> bool {
        let file = self.0.file.as_ref().and_then(|path| path.metadata().ok());
        file.is_some_and(|file| file.len() == 0)
    }

    /// The caller has `old`, so that it is not freed under the lock either.
    fn install(&self, old: &ActivePolicy, next: ActivePolicy) {
        let next = Arc::new(next);
        self.0.has_slots.store(next.has_slots(), Relaxed);
        let active = self.0.active.write();
        let mut active = active.unwrap_or_else(PoisonError::into_inner);
        next.tune_limiters();
        *active = next.clone();
        drop(active);
        next.catch_up();
        log_change(&old.policy, &next.policy, self.0.provided.get());
    }
}

/// Logs the effective values that are new, and so each value once.
fn log_change(old: &Policy, new: &Policy, provided: Option<&Provided>) {
    let warnings = |policy: &Policy| {
        let unmet = provided.map(|provided| policy.unmet_needs(provided));
        policy
            .warnings()
            .into_iter()
            .chain(unmet.into_iter().flatten())
    };
    let known: HashSet<_> = old.summaries().into_iter().chain(warnings(old)).collect();
    for values in new.summaries().iter().filter(|line| !known.contains(*line)) {
        tracing::info!(%values, "policy set");
    }
    let removed = old.limits.keys().filter(|name| new.limit(name).is_none());
    let sections = [
        ("memory", old.memory.is_some() && new.memory.is_none()),
        (
            "connections",
            old.connections.is_some() && new.connections.is_none(),
        ),
        ("store", old.store.is_some() && new.store.is_none()),
    ];
    for limit in removed {
        tracing::info!(%limit, "limit removed from the policy");
    }
    for (section, _) in sections.iter().filter(|(_, removed)| *removed) {
        tracing::info!(%section, "section removed from the policy");
    }
    for warning in warnings(new).filter(|line| !known.contains(line)) {
        log_warning(warning);
    }
}

fn log_warning(warning: impl fmt::Display) {
    tracing::warn!(%warning, "part of the policy can never take effect");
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
