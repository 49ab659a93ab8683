//! What the routes share.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use super::bans::OwnBans;
use super::history::{History, STEP, Sampler};
use super::token::Token;
use super::traffic::Traffic;
use crate::EmergencyBlock;
use crate::algorithm::Lock;
use crate::stats::{Snapshot, Sources, Ticker};

pub(super) struct State {
    pub token: Option<Token>,
    pub traffic: Arc<Traffic>,
    pub history: Arc<History>,
    pub bans: Arc<OwnBans>,
    /// Those of banned keys, by id, which are stored nowhere.
    pub hints: Lock<HashMap<u64, String>>,
    controls: Arc<Lock<Arc<Controls>>>,
    sampling: OnceLock<Ticker>,
}

#[derive(Clone, Default)]
pub(super) struct Controls {
    pub sources: Sources,
    pub block: EmergencyBlock,
    pub problems: Vec<Arc<dyn Fn() -> Vec<String> + Send + Sync>>,
}

impl State {
    pub(super) fn new(token: Option<Token>) -> Self {
        let (bans, mut controls) = (Arc::new(OwnBans::new()), Controls::default());
        controls.sources.bans = Some(bans.counters.clone());
        Self {
            token,
            traffic: Arc::new(Traffic::new()),
            history: Arc::default(),
            bans,
            hints: Lock::default(),
            controls: Arc::new(Lock::new(controls.into())),
            sampling: OnceLock::new(),
        }
    }

    pub(super) fn controls(&self) -> Arc<Controls> {
        self.controls.lock().clone()
    }

    pub(super) fn change(&self, change: impl FnOnce(&mut Controls)) {
        change(Arc::make_mut(&mut self.controls.lock()));
        self.sample_for_advice();
    }

    pub(super) fn snapshot(&self) -> Snapshot {
        let controls = self.controls();
        Snapshot {
            blocked: Some(controls.block.is_enabled()),
            access_log_dropped: self.traffic.log.dropped(),
            ..controls.sources.read()
        }
    }

    /// Each reads "What is wrong: why", and the worst is first.
    pub(super) fn problems(&self) -> Vec<String> {
        let controls = self.controls();
        let mut problems = Vec::from_iter(controls.problems.iter().flat_map(|read| read()));
        let policy = controls.sources.policy.as_ref();
        #[cfg(feature = "redis")]
        {
            let stores = policy.and_then(|it| it.store()).into_iter();
            let mut stores = stores.chain(controls.sources.store.clone());
            let cause = stores.find_map(|store| store.outage_cause());
            problems
                .extend(cause.map(|it| {
                    format!("Redis is away, and shared limits use their fallback: {it}")
                }));
        }
        problems.extend(policy.into_iter().flat_map(|it| it.problems()));
        problems
    }

    /// Only once there is a router, through which someone can ask for it.
    pub(super) fn sample_for_advice(&self) {
        let sources = &self.controls().sources;
        if self.sampling.get().is_some() {
            let of_policy = sources
                .policy
                .as_ref()
                .map(|it| it.active().counters.clone());
            let of_layers = sources
                .layers
                .values()
                .map(|it| it.options().counters.clone());
            of_layers
                .chain(of_policy)
                .for_each(|it| it.switch.start_sampling());
        }
    }

    pub(super) fn keep_history(&self) {
        self.sampling.get_or_init(|| {
            let (controls, history) = (self.controls.clone(), self.history.clone());
            let read = move || {
                let controls = controls.lock().clone();
                controls.sources.read()
            };
            let mut sampler = Sampler::starting_from(&read());
            Ticker::start("weir-history", STEP, move || {
                history.push(sampler.next(&read()))
            })
        });
    }
}
