//! Replacing a file so that a crash leaves the old one or the new.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Keeps other editors out: those of this process, and on Unix those of any process.
pub(super) struct Lock {
    _folder: Option<File>,
    _process: MutexGuard<'static, ()>,
}

impl Lock {
    pub(super) fn on(target: &Path) -> io::Result<Self> {
        static EDITING: Mutex<()> = Mutex::new(());
        let process = EDITING.lock().unwrap_or_else(PoisonError::into_inner);
        // The folder, since a lock on the file would stay behind with the version it replaces.
        let folder = lock_folder(folder_of(target))?;
        Ok(Self {
            _folder: folder,
            _process: process,
        })
    }
}

#[cfg(unix)]
fn lock_folder(path: &Path) -> io::Result<Option<File>> {
    let folder = File::open(path)?;
    if let Err(error) = rustix::fs::flock(&folder, rustix::fs::FlockOperation::LockExclusive) {
        // Some network file systems cannot. The check before the rename still applies.
        tracing::debug!(%error, "cannot lock the policy's folder");
    }
    Ok(Some(folder))
}

#[cfg(not(unix))]
fn lock_folder(_: &Path) -> io::Result<Option<File>> {
    Ok(None)
}

/// Returns false, with nothing replaced, if `is_unchanged` fails just before the rename.
pub(super) fn replace_if(
    target: &Path,
    bytes: &[u8],
    is_unchanged: impl Fn() -> bool,
) -> io::Result<bool> {
    let metadata = fs::metadata(target)?;
    // A rename would ignore this.
    if metadata.permissions().readonly() {
        return Err(io::Error::new(
            io::ErrorKind::PermissionDenied,
            "it is read-only",
        ));
    }
    let mut draft = tempfile::Builder::new()
        .prefix(".weir-")
        .suffix(".tmp")
        .tempfile_in(folder_of(target))?;
    draft.write_all(bytes)?;
    #[cfg(unix)]
    {
        use std::os::unix::fs::{MetadataExt, fchown};
        // Only root can give a file away; others can at best keep its group.
        let _ = fchown(draft.as_file(), Some(metadata.uid()), Some(metadata.gid()))
            .or_else(|_| fchown(draft.as_file(), None, Some(metadata.gid())));
    }
    draft.as_file().set_permissions(metadata.permissions())?;
    draft.as_file().sync_all()?;
    if !is_unchanged() {
        return Ok(false);
    }
    draft.persist(target)?;
    // The new file is in place, so this is no reason to tell the caller that nothing changed.
    #[cfg(unix)]
    if let Err(error) = File::open(folder_of(target)).and_then(|folder| folder.sync_all()) {
        tracing::warn!(%error, "the policy is saved, but may not survive a power cut");
    }
    Ok(true)
}

fn folder_of(target: &Path) -> &Path {
    target.parent().unwrap_or(target)
}
