//! The instances' reports, listed and summed.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::exchange::Trouble;
use super::member::Member;
use super::report::{Figures, Report, most_active};
use crate::policy::{ClientCounts, ClientLists, MAX_OBSERVED_CLIENTS, PolicyHandle};

/// Above any report that this release writes.
const MAX_REPORT_BYTES: usize = 256 << 10;
const MAX_LOST: usize = 100;
/// An instance that has not reported for this long is left out of the sums.
const SILENCE: Duration = Duration::from_secs(5);

#[derive(Serialize)]
struct View {
    policy_version: u64,
    blocked: bool,
    instances: Vec<Instance>,
    /// Reports that are damaged, or from an instance with another secret or a later format.
    unreadable: usize,
    limits: BTreeMap<String, Figures>,
    #[serde(flatten)]
    clients: ClientLists,
    /// Instances that have ended without leaving, and have no successor of their name.
    lost: Vec<Lost>,
}

#[derive(Serialize)]
struct Lost {
    name: String,
    last_seen_ms: u64,
}

#[derive(Serialize)]
struct Instance {
    name: String,
    policy_version: u64,
    blocked: bool,
    last_seen_ms: u64,
    lags: bool,
    silent: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    problems: Vec<String>,
}

impl PolicyHandle {
    /// `None` outside a fleet. This blocks.
    pub(crate) fn view_fleet(&self) -> Option<Result<impl Serialize + use<>, String>> {
        let view = self.member()?.view();
        Some(view.map_err(|trouble| trouble.to_string()))
    }

    /// Stops showing the instances that were lost. `None` outside a fleet. This blocks.
    pub(crate) fn forget_lost_instances(&self) -> Option<Result<(), String>> {
        let store = &self.member()?.store;
        let forget = |trace: &crate::store::Report| store.withdraw(&trace.id, &trace.value);
        Some(
            store
                .reports(1)
                .and_then(|[_, traces]| traces.iter().try_for_each(forget)),
        )
    }
}

impl Member {
    fn view(&self) -> Result<View, Trouble> {
        let [stored, traces] = self
            .store
            .reports(MAX_REPORT_BYTES)
            .map_err(Trouble::Away)?;
        let open = |it: &crate::store::Report| {
            let report = self
                .seal
                .open::<Report>(&self.store.report_key(&it.id), &it.value);
            Some((report.ok()?, it.age))
        };
        let mut reports = Vec::from_iter(stored.iter().filter_map(open));
        reports.sort_by(|a, b| (&a.0.name, a.1).cmp(&(&b.0.name, b.1)));
        let heard = || {
            reports
                .iter()
                .filter(|(_, age)| *age < SILENCE)
                .map(|(report, _)| report)
        };
        let known = self.known.lock();
        let own = known.policy.as_ref().map_or(0, |version| version.number);
        let (policy_version, blocked) = (
            heard().map(|it| it.policy_version).fold(own, u64::max),
            known.block.enabled,
        );
        drop(known);
        let instance = |(report, age): &(Report, Duration)| Instance {
            name: report.name.clone(),
            policy_version: report.policy_version,
            blocked: report.blocked,
            last_seen_ms: age.as_millis() as u64,
            lags: report.policy_version < policy_version || report.blocked != blocked,
            silent: *age >= SILENCE,
            problems: report.problems.clone(),
        };
        let lost = |trace: &crate::store::Report| {
            let name = self
                .seal
                .open(&self.store.report_key(&trace.id), &trace.value);
            let name = name
                .ok()
                .filter(|name: &String| heard().all(|it| it.name != *name))?;
            let last_seen_ms = trace.age.as_millis() as u64;
            Some(Lost { name, last_seen_ms })
        };
        Ok(View {
            policy_version,
            blocked,
            instances: reports.iter().map(instance).collect(),
            unreadable: stored.len() - reports.len(),
            limits: sum_limits(heard()),
            clients: sum_clients(heard()),
            lost: traces.iter().filter_map(lost).take(MAX_LOST).collect(),
        })
    }
}

fn sum_limits<'a>(reports: impl Iterator<Item = &'a Report>) -> BTreeMap<String, Figures> {
    let mut sums = BTreeMap::<String, Figures>::new();
    for (name, one) in reports.flat_map(|report| &report.limits) {
        let sum = sums.entry(name.clone()).or_default();
        sum.admitted += one.admitted;
        sum.rejected += one.rejected;
        sum.would_reject += one.would_reject;
        sum.in_flight += one.in_flight;
        sum.queued += one.queued;
        sum.admitted_per_second += one.admitted_per_second;
        sum.rejected_per_second += one.rejected_per_second;
        sum.would_reject_per_second += one.would_reject_per_second;
    }
    most_active(sums.into_iter().collect())
}

fn sum_clients<'a>(reports: impl Iterator<Item = &'a Report> + Clone) -> ClientLists {
    let lists = reports.map(|report| &report.clients);
    let addresses = lists.clone().map(|it| [&it.clients, &it.refused_clients]);
    let keys = lists.map(|it| [&it.keys, &it.refused_keys]);
    ClientLists::of(sum(addresses), sum(keys), MAX_OBSERVED_CLIENTS)
}

/// A client can be in both lists of an instance, and counts once.
fn sum<'a>(instances: impl Iterator<Item = [&'a Vec<ClientCounts>; 2]>) -> Vec<ClientCounts> {
    let named = |it: &'a ClientCounts| {
        let name = it.who.get("address").or(it.who.get("id"))?.as_str()?;
        Some((name, it))
    };
    let mut sums = BTreeMap::<&str, ClientCounts>::new();
    for lists in instances {
        for (name, one) in BTreeMap::from_iter(lists.into_iter().flatten().filter_map(named)) {
            let add = |sum: &mut ClientCounts| {
                sum.requests += one.requests;
                sum.search += one.search;
                sum.write += one.write;
                sum.other += one.other;
                sum.rejected += one.rejected;
            };
            sums.entry(name)
                .and_modify(add)
                .or_insert_with(|| one.clone());
        }
    }
    sums.into_values().collect()
}
