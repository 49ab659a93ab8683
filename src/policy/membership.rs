//! What a policy needs of its fleet, and what the fleet needs of the policy.

#![cfg_attr(not(feature = "redis"), allow(dead_code))]

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::spec::Store;
use super::{Policy, PolicyError, PolicyHandle};
use crate::Stats;

#[cfg(feature = "admin")]
pub(crate) const MAX_OBSERVED_CLIENTS: usize = 100;

pub(crate) type Change<'a> = dyn Fn(&mut Policy) -> Result<(), PolicyError> + 'a;
pub(super) type Observer = dyn Fn() -> Option<Observed> + Send + Sync;

/// Each method blocks. The first two run under the handle's lock on changes.
pub(crate) trait Fleet: Any + Send + Sync {
    fn update(&self, handle: &PolicyHandle, change: &Change<'_>) -> Result<(), PolicyError>;

    /// `file` is what the policy's file says now.
    fn reload(&self, handle: &PolicyHandle, file: Policy) -> Result<(), PolicyError>;

    /// Succeeds once the store has the block as it was last switched here.
    #[cfg_attr(not(feature = "admin"), expect(dead_code))]
    fn spread_block(&self) -> Result<(), String>;
}

/// The figures that an instance shows its fleet.
pub(crate) struct Observed {
    pub limits: BTreeMap<String, Stats>,
    pub clients: Vec<ClientCounts>,
}

/// The recent requests of one address.
#[derive(Clone, Deserialize, Serialize)]
pub(crate) struct ClientCounts {
    pub address: String,
    pub requests: u64,
    pub search: u64,
    pub write: u64,
    pub other: u64,
    pub rejected: u64,
}

impl PolicyHandle {
    pub(crate) fn fleet(&self) -> Option<Arc<dyn Fleet>> {
        self.0.fleet.lock().clone()
    }

    pub(crate) fn set_fleet(&self, fleet: Option<Arc<dyn Fleet>>) {
        *self.0.fleet.lock() = fleet;
    }

    /// Joins, leaves or changes its fleet, if `[store]` is no longer what it has `joined` by.
    pub(super) fn follow_store(&self, joined: &mut Option<Store>) -> Result<(), PolicyError> {
        let settings = self.active().store_settings.clone().filter(|it| it.fleet);
        if std::mem::replace(joined, settings.clone()) == settings {
            return Ok(());
        }
        #[cfg(feature = "redis")]
        if settings.is_some() {
            return self.join_fleet();
        }
        tracing::warn!(
            "this instance has left its fleet, since its [store] no longer has `fleet = true`"
        );
        self.set_fleet(None);
        Ok(())
    }

    /// Gives the handle back for as long as there are others.
    pub(crate) fn downgrade(&self) -> impl Fn() -> Option<Self> + Send + use<> {
        let shared = Arc::downgrade(&self.0);
        move || shared.upgrade().map(Self)
    }

    #[cfg(feature = "admin")]
    pub(crate) fn observe_with(
        &self,
        observe: impl Fn() -> Option<Observed> + Send + Sync + 'static,
    ) {
        *self.0.observer.lock() = Some(Arc::new(observe));
    }

    pub(crate) fn observe(&self) -> Observed {
        let observer = self.0.observer.lock().clone();
        observer
            .and_then(|observe| observe())
            .unwrap_or_else(|| Observed {
                limits: self.stats().limits,
                clients: Vec::new(),
            })
    }
}
