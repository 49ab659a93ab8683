//! What a policy needs of its fleet, and what the fleet needs of the policy.

#![cfg_attr(not(feature = "redis"), allow(dead_code))]

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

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

    /// Stops the membership, and takes the instance off the fleet's list.
    fn leave(&self);

    /// Succeeds once the store has the block as it was last switched here.
    #[cfg_attr(not(feature = "admin"), expect(dead_code))]
    fn spread_block(&self) -> Result<(), String>;
}

/// The figures that an instance shows its fleet.
pub(crate) struct Observed {
    pub limits: BTreeMap<String, Stats>,
    pub clients: ClientLists,
    pub problems: Vec<String>,
}

/// The busiest and the most refused, by address and by key.
#[derive(Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub(crate) struct ClientLists {
    pub clients: Vec<ClientCounts>,
    pub keys: Vec<ClientCounts>,
    pub refused_clients: Vec<ClientCounts>,
    pub refused_keys: Vec<ClientCounts>,
}

/// The recent requests of one address, or of one key.
#[derive(Clone, Deserialize, Serialize)]
pub(crate) struct ClientCounts {
    /// Its `address`, or else its `id` and what else is shown of a key.
    #[serde(flatten)]
    pub who: Map<String, Value>,
    pub requests: u64,
    pub search: u64,
    pub write: u64,
    pub other: u64,
    pub rejected: u64,
}

#[cfg(feature = "admin")]
impl ClientLists {
    /// The first `count` of each list.
    pub(crate) fn of(addresses: Vec<ClientCounts>, keys: Vec<ClientCounts>, count: usize) -> Self {
        let rank = |mut busiest: Vec<ClientCounts>| {
            busiest.sort_by_key(|it| std::cmp::Reverse(it.requests));
            let mut refused = Vec::from_iter(busiest.iter().filter(|it| it.rejected > 0));
            refused.sort_by_key(|it| std::cmp::Reverse(it.rejected));
            let refused = refused.into_iter().take(count).cloned().collect();
            busiest.truncate(count);
            (busiest, refused)
        };
        let ((clients, refused_clients), (keys, refused_keys)) = (rank(addresses), rank(keys));
        Self {
            clients,
            keys,
            refused_clients,
            refused_keys,
        }
    }
}

impl PolicyHandle {
    /// Tells the fleet that this instance is stopping, so that it is not shown as lost. Call it last
    /// before the process ends. It blocks for up to two seconds, and does nothing outside a fleet.
    pub fn leave_fleet(&self) {
        self.fleet().inspect(|fleet| fleet.leave());
    }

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

    #[cfg(feature = "redis")]
    pub(crate) fn observe(&self) -> Observed {
        let observer = self.0.observer.lock().clone();
        observer
            .and_then(|observe| observe())
            .unwrap_or_else(|| Observed {
                limits: self.stats().limits,
                clients: ClientLists::default(),
                problems: self.problems(),
            })
    }
}
