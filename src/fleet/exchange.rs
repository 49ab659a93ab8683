//! Brings what an instance knows and what Redis has to the newer of the two.

use std::fmt;
use std::time::{Duration, Instant};

use super::member::Member;
use super::seal::Flaw;
use super::state::{Block, State, Version};
use crate::store::{START_BYTES, random};

/// A policy's 16 MiB, as text inside JSON.
const MAX_STATE_BYTES: usize = 64 << 20;
pub(super) const MAX_ATTEMPTS: usize = 100;

/// It is never locked during a call, so that a block is at once.
pub(super) struct Known {
    /// `None` until the instance has met its fleet. Its own file then counts for nothing.
    pub policy: Option<Version>,
    pub block: Block,
    /// The block was switched here just now, and so beats what is stored whatever the clocks say.
    pub is_block_fresh: bool,
    /// When this instance last found Redis behind, and wrote the policy there.
    pub restored: Option<Instant>,
    stored: Option<Stored>,
}

/// The state in Redis, with the start of its value, which no other has.
#[derive(Clone)]
pub(super) struct Stored {
    pub start: Vec<u8>,
    pub state: State,
}

pub(super) enum Trouble {
    Away(String),
    Unusable(Flaw),
    Contended,
}

impl Known {
    pub(super) fn new(is_blocked: bool) -> Self {
        let unset = Block {
            enabled: false,
            changed: 0,
        };
        Self {
            policy: None,
            // Joining must not lift a block, nor an open instance that of its fleet.
            block: if is_blocked {
                unset.followed_by(true)
            } else {
                unset
            },
            is_block_fresh: false,
            restored: None,
            stored: None,
        }
    }

    pub(super) fn learn(&mut self, stored: &State) {
        let is_newer = |own: &Version| own.recency() > stored.policy.recency();
        if !self.policy.as_ref().is_some_and(is_newer) {
            self.policy = Some(stored.policy.clone());
        }
        if stored.block != self.block && stored.block.changed >= self.block.changed {
            self.block = match self.is_block_fresh {
                true => stored.block.followed_by(self.block.enabled),
                false => stored.block,
            };
        }
    }
}

impl Member {
    /// Gives what Redis has afterwards. The block follows it here and now, and the policy later.
    pub(super) fn exchange(&self) -> Result<Stored, Trouble> {
        let outcome = (0..MAX_ATTEMPTS).find_map(|_| self.try_exchange().transpose());
        self.known.lock().is_block_fresh = false;
        outcome.unwrap_or(Err(Trouble::Contended))
    }

    /// `None` if another instance has written meanwhile.
    fn try_exchange(&self) -> Result<Option<Stored>, Trouble> {
        let (start, found) = self.read()?;
        let mut known = self.known.lock();
        found.iter().for_each(|state| known.learn(state));
        known
            .policy
            .take_if(|it| it.is_blank_seed() && !self.seed.is_blank);
        self.block.apply(known.block.enabled);
        let state = State {
            policy: (known.policy.clone()).unwrap_or_else(|| Version::seed(&self.seed)),
            block: known.block,
        };
        let is_behind = found
            .as_ref()
            .is_none_or(|it| it.policy.recency() != state.policy.recency());
        if !is_behind && found.is_some_and(|it| it.block == state.block) {
            return Ok(Some(known.stored.insert(Stored { start, state }).clone()));
        }
        if is_behind {
            known.restored = Some(Instant::now());
        }
        let was_member = known.policy.is_some();
        drop(known);
        let stored = self.write(&start, state)?;
        if let Some(stored) = stored.as_ref().filter(|_| is_behind) {
            let version = stored.state.policy.number;
            match was_member {
                true => tracing::warn!(
                    version,
                    "Redis had lost the fleet's policy, and it is restored"
                ),
                false => {
                    tracing::info!("Redis had no policy for the fleet, and has this instance's now")
                }
            }
        }
        Ok(stored)
    }

    /// A damaged value counts as none, and so is replaced.
    fn read(&self) -> Result<(Vec<u8>, Option<State>), Trouble> {
        let read = |bytes| self.store.read_state(bytes).map_err(Trouble::Away);
        let mut value = read(START_BYTES)?;
        if let Some(stored) = &self.known.lock().stored
            && Some(&stored.start) == value.as_ref()
        {
            return Ok((stored.start.clone(), Some(stored.state.clone())));
        }
        if value
            .as_ref()
            .is_some_and(|start| start.len() == START_BYTES)
        {
            value = read(MAX_STATE_BYTES)?;
        }
        let state = match value.as_deref() {
            Some([]) => None,
            value => match self
                .seal
                .open(&self.store.fleet_key("state"), value.unwrap_or_default())
            {
                Ok(state) => Some(state),
                Err(flaw @ Flaw::Damaged) => {
                    self.complain(&Trouble::Unusable(flaw));
                    None
                }
                Err(flaw) => return Err(Trouble::Unusable(flaw)),
            },
        };
        Ok((start_of(value.unwrap_or_default()), state))
    }

    /// `None` if the stored value no longer has this start.
    pub(super) fn write(&self, start: &[u8], state: State) -> Result<Option<Stored>, Trouble> {
        let value = self.seal.close(&self.store.fleet_key("state"), &state);
        let value = value.map_err(Trouble::Away)?;
        if !self
            .store
            .replace_state(start, &value)
            .map_err(Trouble::Away)?
        {
            // So that instances which have collided do not do so again.
            std::thread::sleep(Duration::from_micros(random() % 5_000));
            return Ok(None);
        }
        let (mut known, start) = (self.known.lock(), start_of(value));
        known.learn(&state);
        self.block.apply(known.block.enabled);
        Ok(Some(known.stored.insert(Stored { start, state }).clone()))
    }
}

fn start_of(mut value: Vec<u8>) -> Vec<u8> {
    value.truncate(START_BYTES);
    value.shrink_to_fit();
    value
}

impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Away(cause) => write!(f, "the fleet's Redis is away ({cause})"),
            Self::Unusable(flaw @ Flaw::Damaged) => {
                write!(f, "the fleet's state in Redis is ignored: {flaw}")
            }
            Self::Unusable(flaw) => write!(
                f,
                "the fleet's state in Redis is ignored: {flaw}; if no instance can open it any more, delete the key PREFIX:v1:{{fleet}}:state"
            ),
            Self::Contended => f.write_str("other instances keep changing the fleet's state"),
        }
    }
}
