//! What an instance publishes of itself, within fixed bounds.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::exchange::Trouble;
use super::member::Member;
use crate::Stats;
use crate::policy::{ClientLists, Observed, PolicyHandle};
use crate::store::{REPORT_LIFE, RedisStore, random};
use crate::text::start_of;

const EVERY: Duration = Duration::from_secs(1);
const MAX_LIMITS: usize = 200;
const MAX_NAME_BYTES: usize = 128;
const MAX_PROBLEMS: usize = 10;
const MAX_PROBLEM_BYTES: usize = 512;
const MAX_REFUSED_CLIENTS: usize = 20;

#[derive(Deserialize, Serialize)]
pub(super) struct Report {
    pub name: String,
    pub policy_version: u64,
    pub blocked: bool,
    /// The most active.
    pub limits: BTreeMap<String, Figures>,
    pub limit_count: usize,
    #[serde(flatten)]
    pub clients: ClientLists,
    #[serde(default)]
    pub problems: Vec<String>,
}

#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub(super) struct Figures {
    pub admitted: u64,
    pub rejected: u64,
    pub would_reject: u64,
    pub in_flight: u64,
    pub queued: u64,
    pub admitted_per_second: f64,
    pub rejected_per_second: f64,
    #[serde(default)]
    pub would_reject_per_second: f64,
}

pub(super) struct Publisher {
    store: RedisStore,
    id: String,
    name: String,
    /// Its name, sealed, which stays listed if it ends without leaving.
    trace: Vec<u8>,
    /// When it last published, and the version and the block that it named.
    published: Option<(Instant, (u64, bool))>,
    enlisted: Option<Instant>,
    /// Each limit's `admitted`, `rejected` and `would_reject` then.
    counts: HashMap<String, [u64; 3]>,
}

impl Publisher {
    pub(super) fn new(name: Option<String>, member: &Member) -> Self {
        let (id, name) = (
            format!("{:016x}", random()),
            name.unwrap_or_else(host_and_process),
        );
        let name = start_of(&name, MAX_NAME_BYTES).to_owned();
        let trace = member.seal.close(&member.store.report_key(&id), &name);
        Self {
            store: member.store.clone(),
            trace: trace.unwrap_or_default(),
            id,
            name,
            published: None,
            enlisted: None,
            counts: HashMap::new(),
        }
    }

    /// Does nothing if the last report is recent and still true.
    pub(super) fn publish(
        &mut self,
        member: &Member,
        handle: &PolicyHandle,
    ) -> Result<(), Trouble> {
        let standing = (member.running.lock().number, member.block.is_enabled());
        if self
            .published
            .is_some_and(|(at, said)| said == standing && at.elapsed() < EVERY)
        {
            return Ok(());
        }
        let Observed {
            limits,
            mut clients,
            problems,
        } = handle.observe();
        clients.refused_clients.truncate(MAX_REFUSED_CLIENTS);
        clients.refused_keys.truncate(MAX_REFUSED_CLIENTS);
        let problems = problems.iter().take(MAX_PROBLEMS);
        let report = Report {
            name: self.name.clone(),
            policy_version: standing.0,
            blocked: standing.1,
            limit_count: limits.len(),
            limits: self.most_active(limits),
            clients,
            problems: problems
                .map(|it| start_of(it, MAX_PROBLEM_BYTES).to_owned())
                .collect(),
        };
        self.published = Some((Instant::now(), standing));
        self.send(member, &report).map_err(|cause| {
            self.published = None;
            Trouble::Away(cause)
        })
    }

    pub(super) fn withdraw(self) {
        if self.enlisted.is_some() {
            self.store.withdraw(&self.id, &self.trace).ok();
        }
    }

    fn send(&mut self, member: &Member, report: &Report) -> Result<(), String> {
        let value = member
            .seal
            .close(&self.store.report_key(&self.id), report)?;
        let is_listed = self
            .enlisted
            .is_some_and(|at| at.elapsed() < REPORT_LIFE / 2);
        if !(is_listed && self.store.renew_report(&self.id, &value)?) {
            self.store.enlist(&self.id, &value, &self.trace)?;
            self.enlisted = Some(Instant::now());
        }
        Ok(())
    }

    fn most_active(&mut self, limits: BTreeMap<String, Stats>) -> BTreeMap<String, Figures> {
        let seconds = self
            .published
            .map(|(at, _)| at.elapsed().as_secs_f64().max(1e-3));
        let before = std::mem::take(&mut self.counts);
        let figures = |(name, stats): (String, Stats)| {
            let [admitted, rejected, would_reject] = before.get(&name).copied().unwrap_or_default();
            let pace =
                |now: u64, then| seconds.map_or(0.0, |time| now.saturating_sub(then) as f64 / time);
            let figures = Figures {
                admitted: stats.admitted,
                rejected: stats.rejected,
                would_reject: stats.would_reject,
                in_flight: stats.in_flight,
                queued: stats.queued,
                admitted_per_second: pace(stats.admitted, admitted),
                rejected_per_second: pace(stats.rejected, rejected),
                would_reject_per_second: pace(stats.would_reject, would_reject),
            };
            let shown = start_of(&name, MAX_NAME_BYTES).to_owned();
            self.counts
                .insert(name, [stats.admitted, stats.rejected, stats.would_reject]);
            (shown, figures)
        };
        most_active(limits.into_iter().map(figures).collect())
    }
}

pub(super) fn most_active(mut limits: Vec<(String, Figures)>) -> BTreeMap<String, Figures> {
    limits.sort_by_key(|(_, it)| {
        let now = (
            it.rejected_per_second.ceil() as u64,
            it.admitted_per_second.ceil() as u64,
        );
        Reverse((now, it.queued, it.in_flight, it.rejected, it.admitted))
    });
    limits.into_iter().take(MAX_LIMITS).collect()
}

fn host_and_process() -> String {
    let of_kernel = std::fs::read_to_string("/proc/sys/kernel/hostname").ok();
    let of_shell = || {
        ["HOSTNAME", "COMPUTERNAME"]
            .iter()
            .find_map(|it| std::env::var(it).ok())
    };
    let host = of_kernel
        .or_else(of_shell)
        .unwrap_or_else(|| "instance".into());
    format!("{}:{}", host.trim(), std::process::id())
}
