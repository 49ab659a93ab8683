//! Keeps a key that has gone over refused for a time.

use std::time::Duration;

use super::{RateLimit, TokenAsk};
use crate::algorithm::{Ban, KeyStatus, Nanos, nanos};
use crate::limits::store::BucketId;

/// How long a key that goes over stays refused.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct BanTimes {
    pub first: Duration,
    /// Set if each ban in a row is twice as long. A key that is free for this long starts anew.
    pub longest: Option<Duration>,
}

impl BanTimes {
    fn after(self, bans: u32) -> Ban {
        let first = nanos(self.first);
        let longest = self.longest.map(|longest| nanos(longest).max(first));
        let doubled = first.saturating_mul(2_u64.saturating_pow(bans));
        Ban {
            time: longest.map_or(first, |longest| doubled.min(longest)),
            number: bans.saturating_add(1),
            remembered_for: longest.unwrap_or(0),
        }
    }
}

impl RateLimit {
    /// Bans a key that has gone over, unless it is banned, and says for how long it then is.
    pub(super) fn ban(
        &self,
        ask: &TokenAsk,
        status: KeyStatus,
        id: Option<&BucketId>,
    ) -> Option<Nanos> {
        let mut ban = self
            .bans
            .filter(|it| !it.first.is_zero())?
            .after(status.bans);
        if status.banned_for > 0 {
            (ban.time, ban.number) = (status.banned_for, status.bans);
        } else if let Some((store, id)) = self.store.as_ref().zip(id) {
            store.ban(id, ban);
        }
        // With a store, this is the copy that an outage falls back on.
        let (state, now) = (&self.state, self.state.counters.clock.now());
        let mut records = state.records.lock();
        if records.status(ask.key, now).banned_for == 0 {
            state.open_record(&mut records, ask.key, now);
            records.ban(ask.key, ban, now);
        }
        Some(ban.time)
    }

    /// Has the store told, once it is back, of a ban that this instance has begun by itself.
    pub(super) fn pass_on_ban(&self, ask: &TokenAsk, id: &BucketId) {
        if let Some((times, store)) = self.bans.zip(self.store.as_ref()) {
            let status = self.state.status(ask.key);
            if status.banned_for > 0 {
                store.ban(id, times.after(status.bans.saturating_sub(1)));
            }
        }
    }

    /// Whether the store is away, and the key was banned when this instance last heard.
    pub(super) fn is_banned_meanwhile(&self, ask: &TokenAsk) -> bool {
        self.bans.is_some()
            && self.store.as_ref().is_some_and(|it| it.outage().is_some())
            && self.state.status(ask.key).banned_for > 0
    }
}
