//! Reads a policy's file again, when told to or when that changes.
//!
//! It polls: file events are unreliable on network mounts, and miss the swapped symbolic links of
//! a Kubernetes ConfigMap.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};
use std::time::{Duration, Instant, SystemTime};
use std::{fs, thread};

use super::runtime::ActivePolicy;
use super::{Policy, PolicyError, PolicyHandle};
use crate::algorithm::Lock;

const POLL: Duration = Duration::from_millis(150);
/// A file that lacks a running limit may be half of a slow save, so it has to stand still for longer.
const SLOW_SAVE: Duration = Duration::from_millis(1_500);
/// What failed may work later with no further change, as when a file descriptor comes free.
const RETRY: Duration = Duration::from_secs(1);
/// How long the use of a limit outlasts a file that lacks it.
const LONGEST_SAVE: Duration = Duration::from_secs(60);

pub(super) struct Reloads {
    started: Once,
    stats: Lock<ReloadStats>,
    /// The version before a reload, and since when. The file may have been half of a slow save, so
    /// the next reloads take from this what the running version has lost.
    before: Lock<Option<(Arc<ActivePolicy>, Instant)>>,
}

impl Reloads {
    pub(super) fn new() -> Self {
        Self {
            started: Once::new(),
            stats: Lock::default(),
            before: Lock::default(),
        }
    }

    pub(super) fn forget_version(&self) {
        *self.before.lock() = None;
    }
}

/// How reading the policy's file again has gone.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct ReloadStats {
    /// When it last succeeded, or failed in a new way.
    pub time: Option<SystemTime>,
    /// Why the last one failed, if it did. The policy before it is then still in force.
    pub error: Option<PolicyError>,
    /// Those that have failed. One that is tried again and fails the same way counts once.
    pub failures: u64,
}

impl ReloadStats {
    /// False if it has failed as the one before.
    fn note(&mut self, error: Option<&PolicyError>) -> bool {
        let is_news = error.is_none() || error != self.error.as_ref();
        if is_news {
            (self.time, self.error) = (Some(SystemTime::now()), error.cloned());
            self.failures += u64::from(error.is_some());
        }
        is_news
    }
}

impl PolicyHandle {
    /// Reads the policy's file again. It is an error if the policy came from none, or if the file
    /// has become empty. Secrets that the policy names are read again too.
    pub fn reload(&self) -> Result<(), PolicyError> {
        let reloaded = self.read_file_again();
        self.0.reloads.stats.lock().note(reloaded.as_ref().err());
        reloaded
    }

    /// Why the last reload failed, if it did: by [`reload`](Self::reload), or because the file changed.
    /// The policy before it is then still in force.
    pub fn reload_error(&self) -> Option<PolicyError> {
        self.reload_stats().error
    }

    pub(crate) fn reload_stats(&self) -> ReloadStats {
        self.0.reloads.stats.lock().clone()
    }

    pub(super) fn start_reloading(&self) {
        self.0.reloads.started.call_once(|| start(self));
    }

    /// False if it has failed. The same failure is logged once.
    pub(crate) fn reload_or_log(&self) -> bool {
        let error = self.read_file_again().err();
        let is_news = self.0.reloads.stats.lock().note(error.as_ref());
        if let (Some(error), true) = (&error, is_news) {
            tracing::error!(%error, "the policy was not reloaded, and the running one stays");
        }
        error.is_none()
    }

    fn read_file_again(&self) -> Result<(), PolicyError> {
        let no_file = || PolicyError::new("", "this policy did not come from a file");
        self.in_turn(|| {
            let policy = Policy::from_file(self.file().ok_or_else(no_file)?)?;
            let is_same = policy == *self.policy();
            if self.file_is_empty() && !is_same {
                let message = "the file is empty; write `enabled = false` to lift all limits";
                return Err(PolicyError::new("", message));
            }
            // First, so that a secret which cannot be read leaves everything as it is.
            policy.read_secrets()?;
            self.forget_unneeded_version();
            let running = (self.active().clone(), Instant::now());
            self.0.reloads.before.lock().get_or_insert(running);
            match self.fleet() {
                Some(fleet) => fleet.reload(self, policy)?,
                None if is_same => {}
                None => self.install(self.prepare(policy)?),
            }
            self.forget_unneeded_version();
            let active = self.active().clone();
            active
                .with_secrets_read_again()?
                .into_iter()
                .for_each(|next| self.install(next));
            Ok(())
        })
    }

    /// Lets go of the version before a reload, unless it has something that may yet be wanted.
    fn forget_unneeded_version(&self) {
        let active = self.active().clone();
        let mut before = self.0.reloads.before.lock();
        before.take_if(|(old, _)| active.keeps_all_of(old));
        drop(before);
        self.forget_old_version();
    }

    fn forget_old_version(&self) {
        let mut before = self.0.reloads.before.lock();
        before.take_if(|(_, since)| since.elapsed() >= LONGEST_SAVE);
    }

    pub(super) fn version_before_reload(&self) -> Option<Arc<ActivePolicy>> {
        self.forget_old_version();
        let before = self.0.reloads.before.lock();
        before.as_ref().map(|(version, _)| version.clone())
    }
}

fn start(handle: &PolicyHandle) {
    let Some(path) = handle.file().map(Path::to_owned) else {
        tracing::warn!("the policy did not come from a file, so there is nothing to reload");
        return;
    };
    let handle = handle.downgrade();
    let thread = thread::Builder::new().name("weir-reload".into());
    if let Err(error) = thread.spawn(move || follow(&path, handle)) {
        tracing::error!(%error, "cannot start the thread that reloads the policy");
    }
}

fn follow(path: &Path, handle: impl Fn() -> Option<PolicyHandle>) {
    let (mut known, mut due, mut is_new) = (None, None, true);
    while let Some(handle) = handle() {
        let (found, now) = (Some(version(path)), Instant::now());
        if found != known {
            // Only a file that has stood still for one poll, so as not to read half a save.
            (known, due, is_new) = (found, Some(now), true);
        } else if due.take_if(|due| *due <= now).is_some() {
            if std::mem::take(&mut is_new) && lacks_a_limit(path, &handle.policy()) {
                due = Some(now + SLOW_SAVE);
            } else if !handle.reload_or_log() {
                due = Some(now + RETRY);
            }
        }
        handle.forget_old_version();
        drop(handle);
        thread::sleep(POLL);
    }
}

fn lacks_a_limit(path: &Path, running: &Policy) -> bool {
    Policy::from_file(path).is_ok_and(|file| {
        running.limits().any(|(name, limit)| {
            file.limit(name)
                .is_none_or(|it| it.measures.len() < limit.measures.len())
        })
    })
}

fn version(path: &Path) -> Option<(PathBuf, u64, SystemTime, Option<SystemTime>)> {
    let target = fs::canonicalize(path).ok()?;
    let file = fs::metadata(&target).ok()?;
    Some((
        target,
        file.len(),
        file.modified().ok()?,
        file.created().ok(),
    ))
}
