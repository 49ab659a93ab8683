//! What is logged of a change of policy.

use std::collections::HashSet;
use std::fmt;

use super::Policy;
use super::spec::Provided;

/// Logs the effective values that are new, and so each value once.
pub(super) fn log_change(old: &Policy, new: &Policy, provided: Option<&Provided>) {
    let warnings = |policy: &Policy| {
        let unmet = provided.map(|provided| policy.unmet_needs(provided));
        policy
            .warnings()
            .into_iter()
            .chain(unmet.into_iter().flatten())
    };
    let known: HashSet<_> = old.summaries().into_iter().chain(warnings(old)).collect();
    for values in new.summaries().iter().filter(|line| !known.contains(*line)) {
        tracing::info!(%values, "policy set");
    }
    let removed = old.limits.keys().filter(|name| new.limit(name).is_none());
    let sections = [
        ("memory", old.memory.is_some() && new.memory.is_none()),
        (
            "connections",
            old.connections.is_some() && new.connections.is_none(),
        ),
        ("backlog", old.backlog.is_some() && new.backlog.is_none()),
        ("follow", old.follow.is_some() && new.follow.is_none()),
        ("store", old.store.is_some() && new.store.is_none()),
    ];
    for limit in removed {
        tracing::info!(%limit, "limit removed from the policy");
    }
    for (section, _) in sections.iter().filter(|(_, removed)| *removed) {
        tracing::info!(%section, "section removed from the policy");
    }
    for warning in warnings(new).filter(|line| !known.contains(line)) {
        log_warning(warning);
    }
}

pub(super) fn log_warning(warning: impl fmt::Display) {
    tracing::warn!(%warning, "part of the policy can never take effect");
}
