//! One instance's membership, and the thread that keeps it up.

use std::any::Any;
use std::fmt::Display;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::changes::Running;
use super::exchange::Known;
use super::report::Publisher;
use super::seal::Seal;
use super::state::Seed;
use crate::EmergencyBlock;
use crate::algorithm::Lock;
use crate::policy::{Fleet, PolicyError, PolicyHandle};
use crate::store::{RedisStore, spawn_logged};

const POLL: Duration = Duration::from_millis(400);
/// How long an instance that joins waits for the fleet's policy before it runs its own.
const FIRST_ANSWER: Duration = Duration::from_secs(1);
const LEAVING: Duration = Duration::from_secs(2);

pub(super) struct Member {
    pub store: RedisStore,
    pub seal: Seal,
    pub block: EmergencyBlock,
    pub seed: Seed,
    pub known: Lock<Known>,
    /// Changed only under the handle's lock on changes.
    pub running: Lock<Running>,
    /// An edit of the file has failed for want of Redis.
    pub owes_reload: AtomicBool,
    /// What was last logged as wrong, so that each trouble is logged once.
    complaint: Lock<String>,
    bell: SyncSender<()>,
    is_leaving: AtomicBool,
    /// It hangs up once the thread has taken the instance off the list.
    thread: Lock<Receiver<()>>,
}

impl PolicyHandle {
    /// Starts a membership. It waits a moment for the fleet's policy, so call it with no lock.
    pub(crate) fn join_fleet(&self) -> Result<(), PolicyError> {
        let active = self.active().clone();
        let (Some(store), Some(settings)) = (self.store(), &active.store_settings) else {
            return Ok(());
        };
        let (bell, rung) = mpsc::sync_channel(1);
        let (running, thread) = mpsc::channel();
        let member = Arc::new(Member {
            store,
            seal: Seal::new(settings.secret()),
            block: self.block().clone(),
            seed: Seed {
                text: active.policy.to_shared_text(),
                is_blank: active.policy.limits_nothing(),
            },
            known: Lock::new(Known::new(self.block().is_enabled())),
            running: Lock::new(Running::new(self)),
            owes_reload: AtomicBool::new(false),
            complaint: Lock::default(),
            bell,
            is_leaving: AtomicBool::new(false),
            thread: Lock::new(thread),
        });
        let (weak, handle) = (Arc::downgrade(&member), self.downgrade());
        let publisher = Publisher::new(settings.instance.clone(), &member);
        let (met, first_answer) = mpsc::channel();
        self.set_fleet(Some(member.clone()));
        let relay = weak.clone();
        self.block().relay_through(move |enabled| {
            relay.upgrade().map(|it| it.switch_block(enabled)).is_some()
        });
        let keep_up = move || {
            keep_up(&weak, handle, publisher, (&rung, met));
            drop(running);
        };
        spawn_logged("weir-fleet", keep_up).map_err(|error| {
            PolicyError::new("store.fleet", format!("cannot start a thread: {error}"))
        })?;
        first_answer.recv_timeout(FIRST_ANSWER).ok();
        Ok(())
    }

    pub(super) fn member(&self) -> Option<Arc<Member>> {
        let fleet: Arc<dyn Fleet> = self.fleet()?;
        (fleet as Arc<dyn Any + Send + Sync>).downcast().ok()
    }
}

/// Runs until the handle is dropped, or has left this membership. `met` is dropped after one round.
fn keep_up(
    member: &Weak<Member>,
    handle: impl Fn() -> Option<PolicyHandle>,
    mut publisher: Publisher,
    (rung, met): (&Receiver<()>, mpsc::Sender<()>),
) {
    let mut met = Some(met);
    while let (Some(member), Some(handle)) = (member.upgrade(), handle())
        && !member.is_leaving.load(Relaxed)
    {
        let started = Instant::now();
        let outcome = member.exchange();
        member.adopt(&handle);
        met.take();
        if outcome.is_ok() && member.owes_reload.swap(false, Relaxed) {
            handle.reload_or_log();
        }
        let published = publisher.publish(&member, &handle);
        match outcome.map(drop).and(published) {
            Ok(()) => member.complaint.lock().clear(),
            Err(trouble) => member.complain(&trouble),
        }
        drop((member, handle));
        rung.recv_timeout(POLL.saturating_sub(started.elapsed()))
            .ok();
    }
    publisher.withdraw();
}

impl Member {
    /// Has the thread look at once.
    pub(super) fn ring(&self) {
        self.bell.try_send(()).ok();
    }

    pub(super) fn stop(&self) {
        self.is_leaving.store(true, Relaxed);
        self.ring();
        self.thread.lock().recv_timeout(LEAVING).ok();
    }

    pub(super) fn complain(&self, trouble: &dyn Display) {
        let trouble = trouble.to_string();
        if std::mem::replace(&mut *self.complaint.lock(), trouble.clone()) != trouble {
            tracing::warn!(trouble, "out of step with the fleet; the last policy runs");
        }
    }

    fn switch_block(&self, enabled: bool) {
        let mut known = self.known.lock();
        (known.block, known.is_block_fresh) = (known.block.followed_by(enabled), true);
        self.block.apply(enabled);
        self.ring();
    }
}
