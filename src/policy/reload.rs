//! Reloads a policy when its file changes.
//!
//! It polls: file events are unreliable on network mounts, and miss the swapped symbolic links of
//! a Kubernetes ConfigMap.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};
use std::{fs, thread};

use super::PolicyHandle;
use super::handle::Shared;

const POLL: Duration = Duration::from_millis(200);

pub(super) fn start(handle: &PolicyHandle) {
    let Some(path) = handle.0.file.clone() else {
        tracing::warn!("the policy did not come from a file, so there is nothing to reload");
        return;
    };
    let shared = Arc::downgrade(&handle.0);
    let thread = thread::Builder::new().name("weir-reload".into());
    if let Err(error) = thread.spawn(move || follow(&path, &shared)) {
        tracing::error!(%error, "cannot start the thread that reloads the policy");
    }
}

fn follow(path: &Path, shared: &Weak<Shared>) {
    let (mut loaded, mut previous) = (None, None);
    while let Some(handle) = shared.upgrade().map(PolicyHandle) {
        let now = Some(version(path));
        // Only a file that has stood still for one poll, so as not to read half a save.
        if now == previous && now != loaded {
            loaded.clone_from(&now);
            if let Err(error) = handle.reload() {
                tracing::error!(%error, "the policy was not reloaded, and the running one stays");
            }
        }
        previous = now;
        drop(handle);
        thread::sleep(POLL);
    }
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
