//! Notices a policy whose engine knows none of the requests, so that its limits match nothing.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::policy::{Policy, RequestInfo};

const REQUESTS_TO_WARN: u32 = 100;

/// The requests from the start that were no route of the engine, until it is settled.
#[derive(Default)]
pub(super) struct Strangers(AtomicU32);

impl Strangers {
    #[inline]
    pub(super) fn note(&self, policy: &Policy, path: &str, info: Option<&RequestInfo>) {
        let Some(engine) = policy
            .engine
            .filter(|_| self.0.load(Relaxed) < REQUESTS_TO_WARN)
        else {
            return;
        };
        let is_described = info.is_some_and(|info| info.action.is_some());
        if is_described || engine.knows(&policy.path_prefix, path) {
            self.0.store(REQUESTS_TO_WARN, Relaxed);
        } else if self.0.fetch_add(1, Relaxed) + 1 == REQUESTS_TO_WARN {
            tracing::warn!(
                "none of the first {REQUESTS_TO_WARN} requests is a route of the policy's engine, so limits on actions and indexes miss them: check `engine`, and set `path_prefix` if it is served under a path"
            );
        }
    }
}
