//! Reloads a policy when its file changes.
//!
//! It polls: file events are unreliable on network mounts, and miss the swapped symbolic links of
//! a Kubernetes ConfigMap.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};
use std::{fs, thread};

use super::{Policy, PolicyError, PolicyHandle};

const POLL: Duration = Duration::from_millis(150);
/// A file that lacks a running limit may be half of a slow save, so it has to stand still for longer.
const SLOW_SAVE: Duration = Duration::from_millis(1_500);
/// What failed may work later with no further change, as when a file descriptor comes free.
const RETRY: Duration = Duration::from_secs(1);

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
    pub(super) fn note(&mut self, error: Option<&PolicyError>) -> bool {
        let is_news = error.is_none() || error != self.error.as_ref();
        if is_news {
            (self.time, self.error) = (Some(SystemTime::now()), error.cloned());
            self.failures += u64::from(error.is_some());
        }
        is_news
    }
}

pub(super) fn start(handle: &PolicyHandle) {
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
