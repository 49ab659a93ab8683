//! The limits whose figures are shown, each under a name of its own.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use super::snapshot::{POLICY_BACKLOG, POLICY_CLIENTS, POLICY_MEMORY, Snapshot};
use crate::listener::ConnectionLimit;
use crate::middleware::limit::Limit;
use crate::middleware::options::Counters;
use crate::{Handle, LimitLayer};

#[derive(Clone, Default)]
pub(crate) struct Sources {
    #[cfg(feature = "policy")]
    pub policy: Option<crate::policy::PolicyHandle>,
    pub layers: BTreeMap<String, Arc<dyn Limit>>,
    /// Those of the admin layer's own bans.
    pub bans: Option<Arc<Counters>>,
    pub connections: Option<ConnectionLimit>,
    #[cfg(feature = "redis")]
    pub store: Option<crate::store::RedisStore>,
}

impl Sources {
    /// A second layer of one name becomes `name#2`. The same layer twice is one.
    pub(crate) fn add_layer<L: LimitLayer>(&mut self, handle: Handle<L>) {
        let counters = &handle.0.options().counters;
        let mut known = self.layers.values();
        if known.any(|layer| Arc::ptr_eq(&layer.options().counters, counters)) {
            return;
        }
        let (mut name, mut number) = (handle.name(), 1);
        while self.layers.contains_key(&name)
            || [POLICY_BACKLOG, POLICY_CLIENTS, POLICY_MEMORY].contains(&&*name)
        {
            number += 1;
            name = format!("{}#{number}", handle.name());
        }
        self.layers.insert(name, Arc::new(handle.0));
    }

    /// A policy can gain any name at any time. It keeps it, and the layer becomes `name#code`.
    pub(crate) fn named_layers(
        &self,
        in_policy: impl Fn(&str) -> bool,
    ) -> BTreeMap<String, &Arc<dyn Limit>> {
        let mut named = BTreeMap::new();
        for (own, layer) in &self.layers {
            let mut name = own.clone();
            while in_policy(&name)
                || named.contains_key(&name)
                || (name != *own && self.layers.contains_key(&name))
            {
                name.push_str("#code");
            }
            named.insert(name, layer);
        }
        named
    }

    /// The layer that is shown under this name.
    #[cfg(feature = "admin")]
    pub(crate) fn layer(&self, name: &str) -> Option<Arc<dyn Limit>> {
        let policy = self
            .policy
            .as_ref()
            .map(|it| it.policy())
            .unwrap_or_default();
        let layers = self.named_layers(|name| policy.limit(name).is_some());
        layers.get(name).copied().cloned()
    }

    pub(crate) fn read(&self) -> Snapshot {
        let mut snapshot = Snapshot {
            connections: self.connections.as_ref().map(ConnectionLimit::stats),
            #[cfg(feature = "redis")]
            store: self.store.as_ref().map(|store| store.stats()),
            ..Snapshot::default()
        };
        #[cfg(feature = "policy")]
        if let Some(policy) = &self.policy {
            let stats = policy.stats();
            snapshot.limits = stats.limits;
            snapshot.policy_clients = Some(stats.clients);
            snapshot.policy_memory = stats.memory;
            snapshot.policy_backlog = stats.backlog;
            snapshot.engines = stats.engines;
            snapshot.reload = policy.file().map(|_| policy.reload_stats());
            #[cfg(feature = "redis")]
            if let Some(store) = policy.store() {
                snapshot.store.get_or_insert(store.stats());
            }
            snapshot.blocked = Some(policy.block().is_enabled());
        }
        for (name, layer) in self.named_layers(|name| snapshot.limits.contains_key(name)) {
            snapshot.limits.insert(name, layer.read_stats());
        }
        let bans = self
            .bans
            .as_ref()
            .map(|it| (it.label().name.to_string(), it.stats()));
        snapshot
            .limits
            .extend(bans.filter(|(_, stats)| stats.rejected > 0));
        snapshot
    }
}

impl fmt::Debug for Sources {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sources")
            .field("layers", &self.layers.keys())
            .finish_non_exhaustive()
    }
}
