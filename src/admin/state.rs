//! What the routes share.

use std::sync::{Arc, OnceLock};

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
    controls: Arc<Lock<Arc<Controls>>>,
    sampling: OnceLock<Ticker>,
}

#[derive(Clone, Default)]
pub(super) struct Controls {
    pub sources: Sources,
    pub block: EmergencyBlock,
}

impl State {
    pub(super) fn new(token: Option<Token>) -> Self {
        Self {
            token,
            traffic: Arc::new(Traffic::new()),
            history: Arc::default(),
            controls: Arc::default(),
            sampling: OnceLock::new(),
        }
    }

    pub(super) fn controls(&self) -> Arc<Controls> {
        self.controls.lock().clone()
    }

    pub(super) fn change(&self, change: impl FnOnce(&mut Controls)) {
        change(Arc::make_mut(&mut self.controls.lock()));
    }

    pub(super) fn snapshot(&self) -> Snapshot {
        let controls = self.controls();
        Snapshot {
            blocked: Some(controls.block.is_enabled()),
            access_log_dropped: self.traffic.log.dropped(),
            ..controls.sources.read()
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
