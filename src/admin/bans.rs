//! The bans of an app that has no policy to keep them in. The admin layer enforces them.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, PoisonError, RwLock};

use crate::RequestHead;
use crate::middleware::options::{Counters, Refusal};
use crate::policy::bans::BanIndex;
use crate::policy::identity::KeyPlaces;
use crate::policy::spec::Bans;

pub(super) struct OwnBans {
    pub counters: Arc<Counters>,
    /// Without a layer, a ban would do nothing.
    pub has_layer: AtomicBool,
    has_any: AtomicBool,
    state: RwLock<(Bans, BanIndex)>,
}

impl OwnBans {
    pub(super) fn new() -> Self {
        Self {
            counters: Counters::new("admin/bans"),
            has_layer: AtomicBool::new(false),
            has_any: AtomicBool::new(false),
            state: RwLock::default(),
        }
    }

    pub(super) fn get(&self) -> Bans {
        self.state
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .0
            .clone()
    }

    pub(super) fn change<T>(&self, change: impl FnOnce(&mut Bans) -> T) -> T {
        let (bans, index) = &mut *self.state.write().unwrap_or_else(PoisonError::into_inner);
        let changed = change(bans);
        *index = BanIndex::new(bans);
        self.has_any.store(!bans.0.is_empty(), Relaxed);
        changed
    }

    #[inline]
    pub(super) fn refusal(
        &self,
        head: &RequestHead<'_>,
        address: impl FnOnce() -> Option<IpAddr>,
    ) -> Option<Refusal> {
        (self.has_any.load(Relaxed) && !head.is_exempt()).then_some(())?;
        let state = self.state.read().unwrap_or_else(PoisonError::into_inner);
        state
            .1
            .refusal((head, &KeyPlaces::default()), address, &self.counters)
    }
}
