//! What a running policy knows to be wrong, for whoever is on call.

use super::PolicyHandle;

impl PolicyHandle {
    /// Each reads "What is wrong: why", and the worst is first.
    pub(crate) fn problems(&self) -> Vec<String> {
        let active = self.active().clone();
        let engines = active.engine_stats();
        let unread = engines.iter().filter_map(|it| {
            Some(format!(
                "The engine at {} cannot be read: {}",
                it.name,
                it.error.as_ref()?
            ))
        });
        let strained = engines.iter().filter_map(|it| {
            Some(format!(
                "The engine at {} is under pressure: {}",
                it.name,
                it.pressure.as_ref()?
            ))
        });
        let refused = self.reload_error();
        let refused = refused
            .map(|it| format!("The policy file was refused, and an older policy runs: {it}"));
        unread.chain(strained).chain(refused).collect()
    }
}
