//! Reloads a policy when its file changes.
//!
//! It polls: file events are unreliable on network mounts, and miss the swapped symbolic links of
//! a Kubernetes ConfigMap.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use std::{fs, thread};

use super::PolicyHandle;

const POLL: Duration = Duration::from_millis(150);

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
    let (mut loaded, mut previous) = (None, None);
    while let Some(handle) = handle() {
        let now = Some(version(path));
        // Only a file that has stood still for one poll, so as not to read half a save.
        if now == previous && now != loaded {
            loaded.clone_from(&now);
            handle.reload_or_log();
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
