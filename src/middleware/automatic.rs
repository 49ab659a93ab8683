//! The layers of [`Limits::automatic`](crate::Limits::automatic).

use std::sync::{Arc, Once};
use std::time::Duration;

use super::limit::Limit;
use crate::key::{ApiKey, ClientIp, IfNeverFound, KeyExtractor, KeyWriter};
use crate::{Adaptive, ConcurrencyLimitLayer, MemoryLayer, RequestHead};

/// Room for any burst that the service works off within the wait. Full, it takes about 40 MB.
const QUEUE: usize = 10_000;
const MAX_WAIT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(super) struct Automatic {
    pub slots: ConcurrencyLimitLayer,
    pub memory: MemoryLayer,
}

impl Automatic {
    pub(super) fn new() -> Self {
        let slots = ConcurrencyLimitLayer::adaptive(Adaptive::for_any_service());
        let key = Address::new().then(ApiKey::new());
        Self {
            slots: slots
                .name("overload")
                .queue(QUEUE, MAX_WAIT)
                .fair_by(key.clone())
                .without_key_warnings(),
            memory: MemoryLayer::new().fair_by(key).for_any_service(),
        }
    }

    pub(super) fn tenant(self, key: impl KeyExtractor) -> Self {
        let key = match key.two_levels() {
            Some(both) => both.clone(),
            None => Address::new().then(key),
        };
        Self {
            slots: self.slots.fair_by(key.clone()),
            memory: self.memory.fair_by(key),
        }
    }

    pub(super) fn max_wait(self, max_wait: Duration) -> Self {
        self.memory.handle().set_max_hold(max_wait);
        Self {
            slots: self.slots.queue(QUEUE, max_wait),
            ..self
        }
    }

    pub(super) fn limits(&self) -> [Arc<dyn Limit>; 2] {
        [Arc::new(self.slots.clone()), Arc::new(self.memory.clone())]
    }
}

/// The peer's address, if the server tells it. Without, all requests have the same, and keys share.
struct Address {
    client: ClientIp,
    is_missed: Once,
}

impl Address {
    fn new() -> Self {
        Self {
            client: ClientIp::new(),
            is_missed: Once::new(),
        }
    }
}

impl KeyExtractor for Address {
    #[inline]
    fn extract(&self, head: &RequestHead<'_>, key: &mut KeyWriter) -> bool {
        if let Some(peer) = head.peer() {
            return self.client.write_peer(peer, key);
        }
        self.is_missed.call_once(|| {
            tracing::info!(
                "requests have no peer address, so a client can gain by inventing keys: on axum, serve with `into_make_service_with_connect_info::<SocketAddr>()`"
            );
        });
        false
    }

    fn if_never_found(&self) -> IfNeverFound {
        IfNeverFound::HasWarned
    }
}
