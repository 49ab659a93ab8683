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
use crate::middleware::options::ClientKey;
use crate::policy::{ClientCounts, ClientLists};
use clients::{Busiest, Client};
use log::AccessLog;

pub use layer::TrafficLayer;

pub(super) use capture::Bounds;
pub(super) use clients::WINDOW;
pub(super) use identify::Identify;

/// What the layers write and the routes read.
pub(super) struct Traffic {
    pub log: AccessLog,
    addresses: Busiest<Client>,
    keys: Busiest<ClientKey>,
    clock: Clock,
}

impl Traffic {
    pub(super) fn new() -> Self {
        let clock = Clock::new();
        Self {
            log: AccessLog::new(clock),
            addresses: Busiest::new(),
            keys: Busiest::new(),
            clock,
        }
    }

    pub(super) fn busiest_clients(&self, count: usize) -> ClientLists {
        let now = self.clock.now();
        ClientLists::of(self.addresses.rows(now), self.keys.rows(now), count)
    }

    pub(super) fn counts_of(&self, key: &ClientKey) -> Option<ClientCounts> {
        let (mut rows, id) = (self.keys.rows(self.clock.now()).into_iter(), key.id_text());
        rows.find(|row| row.who["id"] == id)
    }
}
