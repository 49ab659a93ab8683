//! Makes an operator's change to the fleet's newest policy, and follows the changes of others.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::exchange::{MAX_ATTEMPTS, Trouble};
use super::member::Member;
use super::state::{Recency, State, Version};
use crate::policy::spec::edit_file;
use crate::policy::{Change, Fleet, Policy, PolicyError, PolicyHandle};

/// After Redis has been given a policy anew, others get this long to restore a newer one.
const SETTLING: Duration = Duration::from_secs(1);

pub(super) struct Running {
    /// Of the fleet's version that runs here; 0 before there is one.
    pub number: u64,
    /// The latest version that was run, or found unfit to run.
    tried: Option<Recency>,
    /// What the file said when it was last read or written. What differs from this is an edit.
    file: Arc<Policy>,
    is_unsaved: bool,
}

impl Running {
    pub(super) fn new(handle: &PolicyHandle) -> Self {
        // After a change of `[store]`, a file that could not be written is still behind.
        let file = handle
            .member()
            .map(|earlier| earlier.running.lock().file.clone());
        Self {
            number: 0,
            tried: None,
            file: file.unwrap_or_else(|| handle.policy()),
            is_unsaved: false,
        }
    }
}

impl Fleet for Member {
    fn update(&self, handle: &PolicyHandle, change: &Change<'_>) -> Result<(), PolicyError> {
        self.commit(handle, change)?;
        self.save(handle);
        Ok(())
    }

    fn reload(&self, handle: &PolicyHandle, file: Policy) -> Result<(), PolicyError> {
        let before = self.running.lock().file.clone();
        if file == *before {
            return Ok(());
        }
        let edit =
            |policy: &mut Policy| Policy::merged(&before, &file, policy).map(|it| *policy = it);
        let outcome = self.commit(handle, &edit);
        self.owes_reload
            .store(outcome.as_ref().is_err_and(PolicyError::is_fleet), Relaxed);
        outcome?;
        self.running.lock().file = Arc::new(file);
        self.save(handle);
        Ok(())
    }

    fn leave(&self) {
        self.stop();
    }

    fn spread_block(&self) -> Result<(), String> {
        self.exchange()
            .map(drop)
            .map_err(|trouble| trouble.to_string())
    }
}

impl Member {
    fn commit(&self, handle: &PolicyHandle, change: &Change<'_>) -> Result<(), PolicyError> {
        let changed = |before: &Policy| {
            let mut after = before.clone();
            change(&mut after)?;
            after.restore_secrets(before).map(|()| after)
        };
        let own = handle.policy();
        // This needs no Redis, or an instance could not be moved away from one that is gone.
        if let Ok(after) = changed(&own)
            && after.store != own.store
        {
            if !after.is_of_fleet() || after.to_shared_text() == own.to_shared_text() {
                return handle.prepare(after).map(|next| handle.install(next));
            }
            if !is_same_fleet(&after, &own) {
                let message = "the rest of this change would go to the fleet that this instance leaves; change [store] alone, and the rest afterwards";
                return Err(PolicyError::new("store", message));
            }
        }
        let unchanged =
            |trouble: Trouble| PolicyError::of_fleet(format!("nothing was changed: {trouble}"));
        for _ in 0..MAX_ATTEMPTS {
            let stored = self.exchange().map_err(unchanged)?;
            let restored = self.known.lock().restored;
            if let Some(rest) = restored.and_then(|at| SETTLING.checked_sub(at.elapsed())) {
                std::thread::sleep(rest);
                continue;
            }
            let State { mut policy, block } = stored.state;
            let before = Policy::from_shared_text(&policy.text, &own).map_err(|error| {
                PolicyError::of_fleet(format!(
                    "nothing was changed: the fleet's policy is too new for this release ({error})"
                ))
            })?;
            let after = changed(&before)?;
            let text = after.to_shared_text();
            let next = handle.prepare(after)?;
            if text != before.to_shared_text() {
                policy = policy.followed_by(text);
                let state = State {
                    policy: policy.clone(),
                    block,
                };
                let written = self.write(&stored.start, state).map_err(|trouble| {
                    PolicyError::of_fleet(format!(
                        "the change may or may not have reached the fleet: {trouble}"
                    ))
                })?;
                if written.is_none() {
                    continue;
                }
            }
            handle.install(next);
            self.note_running(&policy);
            self.ring();
            return Ok(());
        }
        Err(unchanged(Trouble::Contended))
    }

    /// Runs the newest version that is known, unless that has been tried.
    pub(super) fn adopt(&self, handle: &PolicyHandle) {
        let untried = || {
            let newest = self.known.lock().policy.clone();
            newest.filter(|newest| Some(newest.recency()) != self.running.lock().tried)
        };
        if untried().is_none() {
            return;
        }
        let _one_at_a_time = handle.lock_changes();
        let is_member = handle.member().is_some_and(|it| std::ptr::eq(&*it, self));
        let Some(newest) = untried().filter(|_| is_member) else {
            return;
        };
        let (own, version) = (handle.policy(), newest.number);
        let policy = Policy::from_shared_text(&newest.text, &own);
        let next = policy.and_then(|it| (it != *own).then(|| handle.prepare(it)).transpose());
        match next {
            Ok(next) => {
                if let Some(next) = next {
                    if self.running.lock().number == 0 && !self.seed.is_blank {
                        keep_own_file(handle, version);
                    }
                    tracing::info!(version, "running the fleet's policy in place of the last");
                    handle.install(next);
                }
                self.note_running(&newest);
                self.save(handle);
            }
            Err(error) => {
                tracing::error!(version, %error, "the fleet's policy cannot run here or is too new for this release, and is ignored");
                self.running.lock().tried = Some(newest.recency());
            }
        }
    }

    fn note_running(&self, version: &Version) {
        let mut running = self.running.lock();
        (running.number, running.tried) = (version.number, Some(version.recency()));
    }

    /// Writes the running policy to the file, and keeps any edits that have not been read yet.
    fn save(&self, handle: &PolicyHandle) {
        let (before, policy) = (self.running.lock().file.clone(), handle.policy());
        let Some(path) = handle.file().filter(|_| before != policy) else {
            return;
        };
        let saved = edit_file(path, &|file| {
            *file = match handle.file_is_empty() {
                true => Policy::clone(&policy),
                false => Policy::merged(&before, file, &policy)?,
            };
            Ok(())
        });
        let mut running = self.running.lock();
        let was_unsaved = std::mem::replace(&mut running.is_unsaved, saved.is_err());
        match saved {
            Ok(_) => running.file = policy,
            Err(_) if was_unsaved => {}
            Err(error) => {
                tracing::warn!(%error, "the fleet's policy runs here, but is not in this instance's file")
            }
        }
    }
}

fn is_same_fleet(one: &Policy, other: &Policy) -> bool {
    let [one, other] = [one, other].map(|it| {
        it.store
            .as_ref()
            .map(|it| (&it.redis, &it.prefix, &it.secret))
    });
    one == other
}

/// Someone may have meant to deploy the file that the fleet's policy is about to replace.
fn keep_own_file(handle: &PolicyHandle, version: u64) {
    let copy = handle.file().and_then(|file| {
        let mut copy = file.as_os_str().to_owned();
        copy.push(".replaced");
        std::fs::copy(file, &copy).ok().map(|_| copy)
    });
    let copy = copy.as_ref().map(tracing::field::debug);
    tracing::warn!(
        version,
        copy,
        "this instance came with another policy than its fleet's, and runs the fleet's; change that through a running instance"
    );
}
