//! Watching requests go by: who sends the most, and what exactly.

mod capture;
mod clients;
mod entry;
mod file;
mod identify;
mod layer;
mod log;
mod redact;

use crate::algorithm::Clock;
use crate::policy::ClientCounts;
use clients::Busiest;
use log::AccessLog;

pub use layer::TrafficLayer;

pub(super) use capture::Bounds;
pub(super) use clients::WINDOW;
pub(super) use identify::Identify;

/// What the layers write and the routes read.
pub(super) struct Traffic {
    pub log: AccessLog,
    clients: Busiest,
    clock: Clock,
}

impl Traffic {
    pub(super) fn new() -> Self {
        let clock = Clock::new();
        Self {
            log: AccessLog::new(clock),
            clients: Busiest::new(),
            clock,
        }
    }

    pub(super) fn busiest_clients(&self, count: usize) -> Vec<ClientCounts> {
        self.clients.top(count, self.clock.now())
    }
}
