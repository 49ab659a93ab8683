//! All figures at one moment, and the two views of them.

use std::collections::BTreeMap;

use serde_json::{Map, Value, json};

use super::figure::{Family, Label, families_of, json_of};
#[cfg(feature = "redis")]
use super::tables::STORE;
use super::tables::{ACCESS_LOG, BLOCK, CONNECTIONS, LIMIT, MEMORY};
#[cfg(feature = "policy")]
use super::tables::{ENGINE, RELOAD};
use crate::Stats;
use crate::listener::ConnectionStats;

/// No limit of a policy has a slash in its name.
pub(super) const POLICY_CLIENTS: &str = "policy/clients";
pub(super) const POLICY_MEMORY: &str = "policy/memory";
pub(super) const POLICY_BACKLOG: &str = "policy/backlog";

#[derive(Debug, Default)]
pub(crate) struct Snapshot {
    pub limits: BTreeMap<String, Stats>,
    pub policy_clients: Option<Stats>,
    pub policy_memory: Option<Stats>,
    pub policy_backlog: Option<Stats>,
    pub connections: Option<ConnectionStats>,
    #[cfg(feature = "redis")]
    pub store: Option<crate::store::StoreStats>,
    #[cfg(feature = "policy")]
    pub reload: Option<crate::policy::ReloadStats>,
    #[cfg(feature = "policy")]
    pub engines: Vec<crate::policy::EngineStats>,
    pub blocked: Option<bool>,
    pub access_log_dropped: Option<u64>,
}

impl Snapshot {
    /// The policy's own sections, which refuse requests too, and then the named limits.
    pub(crate) fn every_limit(&self) -> impl Iterator<Item = (&str, &Stats)> + Clone {
        let sections = [
            (POLICY_CLIENTS, &self.policy_clients),
            (POLICY_MEMORY, &self.policy_memory),
            (POLICY_BACKLOG, &self.policy_backlog),
        ];
        let sections = sections.into_iter();
        let sections = sections.filter_map(|(name, stats)| Some((name, stats.as_ref()?)));
        sections.chain(self.limits.iter().map(|(name, stats)| (&**name, stats)))
    }

    /// The policy's memory guard, or else the first memory layer by name.
    pub(crate) fn memory_guard(&self) -> Option<&Stats> {
        let mut all = self.every_limit().map(|(_, stats)| stats);
        all.find(|stats| stats.memory.is_some())
    }

    pub(crate) fn connections_rejected(&self) -> u64 {
        self.connections.map_or(0, |stats| stats.rejected)
    }

    pub(crate) fn memory_json(&self) -> Map<String, Value> {
        self.memory_guard().map(limit_json).unwrap_or_default()
    }

    /// A group with nothing behind it is an empty object.
    pub(crate) fn json(&self) -> Map<String, Value> {
        let limits = self.limits.iter();
        let limits = limits.map(|(name, stats)| (name.clone(), limit_json(stats).into()));
        let groups = [
            ("limits", Some(limits.collect())),
            ("clients", self.policy_clients.as_ref().map(limit_json)),
            ("memory", Some(self.memory_json())),
            (
                "connections",
                self.connections.map(|stats| json_of(CONNECTIONS, &stats)),
            ),
            #[cfg(feature = "redis")]
            ("store", self.store.map(|stats| json_of(STORE, &stats))),
            (
                "access_log",
                self.access_log_dropped
                    .map(|count| json_of(ACCESS_LOG, &count)),
            ),
        ];
        let mut all = json_of(BLOCK, &self.blocked.unwrap_or(false));
        all.extend(groups.map(|(name, group)| (name.into(), group.unwrap_or_default().into())));
        all.extend(
            self.policy_backlog
                .iter()
                .map(|it| ("backlog".into(), limit_json(it).into())),
        );
        #[cfg(feature = "policy")]
        if let Some(reload) = &self.reload {
            let mut figures = json_of(RELOAD, reload);
            figures.insert(
                "error".into(),
                reload.error.as_ref().map(ToString::to_string).into(),
            );
            all.insert("reload".into(), figures.into());
        }
        #[cfg(feature = "policy")]
        if !self.engines.is_empty() {
            let engines = self.engines.iter().map(|engine| {
                let mut figures = json_of(ENGINE, engine);
                figures.insert("name".into(), engine.name.clone().into());
                figures.insert("pressure".into(), engine.pressure.clone().into());
                figures.insert("error".into(), engine.error.clone().into());
                figures
            });
            all.insert("engines".into(), engines.collect());
        }
        all
    }

    pub(crate) fn families(&self) -> impl Iterator<Item = Family<'_>> {
        let limits = self
            .every_limit()
            .map(|(name, stats)| (Some(("limit", name)), stats));
        let memory = limits.clone();
        let memory = memory.filter_map(|(name, stats)| Some((name, stats.memory.as_ref()?)));
        let groups = [
            families_of(LIMIT, limits),
            families_of(MEMORY, memory),
            families_of(CONNECTIONS, unlabelled(&self.connections)),
            #[cfg(feature = "redis")]
            families_of(STORE, unlabelled(&self.store)),
            #[cfg(feature = "policy")]
            families_of(RELOAD, unlabelled(&self.reload)),
            #[cfg(feature = "policy")]
            families_of(
                ENGINE,
                self.engines
                    .iter()
                    .map(|it| (Some(("engine", &*it.name)), it)),
            ),
            families_of(ACCESS_LOG, unlabelled(&self.access_log_dropped)),
            families_of(BLOCK, unlabelled(&self.blocked)),
        ];
        groups.into_iter().flatten()
    }
}

/// As the admin API shows it.
fn limit_json(stats: &Stats) -> Map<String, Value> {
    json_of_limit(stats, true)
}

fn json_of_limit(stats: &Stats, shows_hints: bool) -> Map<String, Value> {
    let mut figures = json_of(LIMIT, stats);
    figures.extend(stats.memory.iter().flat_map(|it| json_of(MEMORY, it)));
    // Only here: as labels, keys would make series without end.
    if !stats.holders.is_empty() {
        let holder = |it: &crate::Holder| {
            let address = it.address.map(|address| address.to_string());
            let mut holder = json!({"id": it.id, "address": address, "slots": it.slots, "longest": it.longest.as_secs_f64()});
            if let Some(key) = &it.key {
                holder["key"] = key.json(shows_hints).into();
            }
            if let Some(request) = &it.request {
                holder["request"] = request.as_str().into();
            }
            holder
        };
        figures.insert("holders".into(), stats.holders.iter().map(holder).collect());
    }
    figures
}

fn unlabelled<T>(subject: &Option<T>) -> impl Iterator<Item = (Option<Label<'_>>, &T)> + Clone {
    subject.iter().map(|subject| (None, subject))
}

/// As one limit in the admin API's `/stats`, but with no hints of keys. Times are in seconds.
#[cfg(feature = "serde")]
impl serde::Serialize for Stats {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        json_of_limit(self, false).serialize(serializer)
    }
}
