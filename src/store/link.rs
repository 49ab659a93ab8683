//! Keeps a connection up, and knows whether Redis is away.
//!
//! It checks every second, and every 250 ms during an outage. In a fleet, the fleet's own calls stand in for that,
//! and the full check runs once a minute.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use redis::RedisResult;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::cause::describe;
use super::connection::{Connection, Target};
use super::stats::EventCount;

const HEARTBEAT: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(250);
/// The least silence after which a connection is replaced.
const PATIENCE: Duration = Duration::from_secs(1);
/// While a fleet's calls show that Redis works, only one in this many health checks is made.
const HEARTBEATS_IN_USE: usize = 60;
/// A cluster may wait for several silent nodes in turn.
const CONNECT_PATIENCE: Duration = Duration::from_secs(4);

pub(super) const SILENT: &str = "no answer in time";

pub(super) struct Link {
    state: watch::Sender<State>,
    /// The outage is in the log. It stays set through a relapse, until a whole heartbeat is good.
    logged: AtomicBool,
    is_in_use: AtomicBool,
}

enum State {
    Connecting,
    Up(Session),
    /// With the cause.
    Away(String),
}

/// One unbroken spell of using Redis.
#[derive(Clone)]
pub(super) struct Session {
    pub connection: Connection,
    number: u64,
}

impl Link {
    pub(super) fn new() -> Self {
        Self {
            state: watch::Sender::new(State::Connecting),
            logged: AtomicBool::new(false),
            is_in_use: AtomicBool::new(false),
        }
    }

    pub(super) fn is_up(&self) -> bool {
        matches!(*self.state.borrow(), State::Up(_))
    }

    pub(super) fn is_away(&self) -> bool {
        matches!(*self.state.borrow(), State::Away(_))
    }

    pub(super) fn cause(&self) -> String {
        match &*self.state.borrow() {
            State::Away(cause) => cause.clone(),
            _ => SILENT.to_owned(),
        }
    }

    #[cfg(feature = "policy")]
    pub(super) fn note_in_use(&self) {
        self.is_in_use.store(true, Relaxed);
    }

    /// Waits up to `limit` for the first connection, and not at all during an outage.
    pub(super) async fn session(&self, limit: Duration) -> Option<Session> {
        let mut state = self.state.subscribe();
        let known = state.wait_for(|state| !matches!(state, State::Connecting));
        let Ok(known) = timeout(limit, known).await else {
            self.set_away(SILENT);
            return None;
        };
        match &*known.ok()? {
            State::Up(session) => Some(session.clone()),
            _ => None,
        }
    }

    /// A failure from before the latest recovery is old news.
    pub(super) fn report(&self, failed: &Session, cause: &str) {
        if matches!(&*self.state.borrow(), State::Up(now) if now.number != failed.number) {
            return;
        }
        self.set_away(cause);
    }

    pub(super) fn set_away(&self, cause: &str) {
        if !self.logged.swap(true, Relaxed) {
            tracing::warn!(cause, "Redis is away; shared limits use their fallback");
        }
        self.state.send_replace(State::Away(cause.to_owned()));
    }

    /// Connects, checks and reconnects for as long as it is polled.
    pub(super) async fn maintain(
        &self,
        mut target: Target,
        probe_key: &str,
        call_timeout: Duration,
        failures: &EventCount,
    ) {
        let mut sessions = 0;
        loop {
            let sessions_before = sessions;
            let cause = match within(CONNECT_PATIENCE, target.connect()).await {
                Ok(connection) => {
                    self.watch(connection, probe_key, call_timeout, &mut sessions)
                        .await
                }
                Err(cause) => cause,
            };
            failures.add_one();
            self.set_away(&cause);
            // A connection that worked is replaced at once: its server may only have restarted.
            if sessions == sessions_before {
                sleep(RETRY).await;
            }
        }
    }

    /// Returns why the connection is of no more use.
    async fn watch(
        &self,
        mut connection: Connection,
        probe_key: &str,
        call_timeout: Duration,
        sessions: &mut u64,
    ) -> String {
        let mut state = self.state.subscribe();
        let (patience, mut was_slow) = (PATIENCE.max(call_timeout), false);
        loop {
            let keys = match within(patience, connection.probe_keys(probe_key)).await {
                Ok(keys) => keys,
                Err(cause) => return cause,
            };
            let sent = Instant::now();
            if let Err(cause) = within(patience, connection.probe(&keys)).await {
                return cause;
            }
            if self.is_up() {
                if self.logged.swap(false, Relaxed) {
                    tracing::info!("Redis is back");
                }
            } else if sent.elapsed() <= call_timeout {
                *sessions += 1;
                self.state.send_replace(State::Up(Session {
                    connection: connection.clone(),
                    number: *sessions,
                }));
            } else {
                // One late answer ends a stall. More of them mean that Redis is too slow to use.
                if std::mem::replace(&mut was_slow, true) {
                    self.set_away(SILENT);
                    sleep(RETRY).await;
                }
                continue;
            }
            was_slow = false;
            for _ in 0..HEARTBEATS_IN_USE {
                let failed = state.wait_for(|state| matches!(state, State::Away(_)));
                let has_failed = timeout(HEARTBEAT, failed).await.is_ok();
                if has_failed || !self.is_in_use.swap(false, Relaxed) || self.logged.load(Relaxed) {
                    break;
                }
            }
        }
    }
}

async fn within<T>(
    limit: Duration,
    work: impl Future<Output = RedisResult<T>>,
) -> Result<T, String> {
    match timeout(limit, work).await {
        Ok(result) => result.map_err(|error| describe(&error)),
        Err(_) => Err(SILENT.to_owned()),
    }
}
