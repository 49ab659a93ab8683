//! What an instance publishes of itself, within fixed bounds.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::exchange::Trouble;
use super::member::Member;
use crate::Stats;
use crate::policy::{ClientCounts, Observed, PolicyHandle};
use crate::store::{REPORT_LIFE, RedisStore, random};
use crate::text::start_of;

const EVERY: Duration = Duration::from_secs(1);
const MAX_LIMITS: usize = 200;
const MAX_NAME_BYTES: usize = 128;

#[derive(Deserialize, Serialize)]
pub(super) struct Report {
    pub name: String,
    pub policy_version: u64,
    pub blocked: bool,
    /// The most active.
    pub limits: BTreeMap<String, Figures>,
    pub limit_count: usize,
    pub clients: Vec<ClientCounts>,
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
}

pub(super) struct Publisher {
    store: RedisStore,
    id: String,
    name: String,
    /// When it last published, and the version and the block that it named.
    published: Option<(Instant, (u64, bool))>,
    enlisted: Option<Instant>,
    /// Each limit's admitted and refused requests then.
    counts: HashMap<String, (u64, u64)>,
}

impl Publisher {
    pub(super) fn new(name: Option<String>, store: RedisStore) -> Self {
        Self {
            store,
            id: format!("{:016x}", random()),
            name: name.unwrap_or_else(host_and_process),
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
        let Observed { limits, clients } = handle.observe();
        let report = Report {
            name: start_of(&self.name, MAX_NAME_BYTES).to_owned(),
            policy_version: standing.0,
            blocked: standing.1,
            limit_count: limits.len(),
            limits: self.most_active(limits),
            clients,
        };
        self.published = Some((Instant::now(), standing));
        self.send(member, &report).map_err(|cause| {
            self.published = None;
            Trouble::Away(cause)
        })
    }

    pub(super) fn withdraw(self) {
        self.store.withdraw_report(&self.id).ok();
    }

    fn send(&mut self, member: &Member, report: &Report) -> Result<(), String> {
        let value = member
            .seal
            .close(&self.store.report_key(&self.id), report)?;
        let is_listed = self
            .enlisted
            .is_some_and(|at| at.elapsed() < REPORT_LIFE / 2);
        if !(is_listed && self.store.renew_report(&self.id, &value)?) {
            self.store.enlist(&self.id, &value)?;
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
            let (admitted, rejected) = before.get(&name).copied().unwrap_or_default();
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
            };
            let shown = start_of(&name, MAX_NAME_BYTES).to_owned();
            self.counts.insert(name, (stats.admitted, stats.rejected));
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
