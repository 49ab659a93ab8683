//! [`Limits::automatic`]: the layers that protect any service, with their settings.
//!
//! What its slots do beyond an adaptive limit is in `algorithm/adaptive/long_requests.rs`. The constants there are
//! tuned against each other, so run the benchmark `automatic-scenarios` after any change.

use std::sync::{Arc, Once};
use std::time::Duration;

use crate::key::{ApiKey, ClientIp, IfNeverFound, KeyExtractor, KeyWriter};
use crate::middleware::limit::Limit;
use crate::{Adaptive, ConcurrencyLimitLayer, Handle, Limits, MemoryLayer, RequestHead};

/// Room for any burst that the service works off within the wait. Full, it takes about 40 MB.
const QUEUE: usize = 10_000;
const MAX_WAIT: Duration = Duration::from_secs(10);

impl Limits {
    /// Protection against overload that needs no number.
    ///
    /// It finds how many requests the service can work on at once, and lets the others wait for up to
    /// 10 s. Addresses share the service's time, and the API keys of one address share its part. Stalled
    /// clients give up their slots, long polls and event streams are left out of the count, and large
    /// uploads are held while memory is short. It has no quota: add yours [`with`](Self::with).
    ///
    /// ```
    /// use axum::{Router, body::Body, http::Request, routing::get};
    /// use tower::ServiceExt;
    /// use tower_weir::Limits;
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let limits = Limits::automatic();
    /// let handle = limits.handle();
    /// let app = Router::new().route("/", get(async || "hits")).route_layer(limits.for_axum());
    ///
    /// assert_eq!(app.oneshot(Request::new(Body::empty())).await.unwrap().status(), 200);
    /// assert!(!handle.is_overloaded());
    /// # }
    /// ```
    ///
    /// Its limits are named `overload` and `memory`.
    ///
    /// Without the peer's address, it shares by key alone.
    #[must_use]
    pub fn automatic() -> Self {
        Automatic::new().put_in(Self::new())
    }

    /// Names the key that [`automatic`](Self::automatic) tells tenants apart by, within each address.
    /// Default: the [`ApiKey`](crate::key::ApiKey).
    ///
    /// A key of [two levels](KeyExtractor::then) also replaces the address, as for clients behind your
    /// own proxies.
    #[must_use]
    pub fn tenant(self, key: impl KeyExtractor) -> Self {
        self.change_automatic("tenant", |automatic| automatic.tenant(key))
    }

    /// Sets how long [`automatic`](Self::automatic) lets a request wait. Default: 10 s for a slot, and
    /// 60 s for memory. Clones share their memory limit, and so that wait.
    #[must_use]
    pub fn max_wait(self, max_wait: Duration) -> Self {
        self.change_automatic("max_wait", |automatic| automatic.max_wait(max_wait))
    }

    fn change_automatic(self, option: &str, change: impl FnOnce(Automatic) -> Automatic) -> Self {
        let Some(automatic) = self.preset::<Automatic>().cloned() else {
            tracing::warn!(
                "`{option}` does nothing, since it is an option of `Limits::automatic()`: start from that, or set your layers' own options"
            );
            return self;
        };
        change(automatic).put_in(self)
    }
}

impl Handle<Limits> {
    /// The concurrency limit of [`Limits::automatic`], for its figures or the admin API.
    pub fn slots(&self) -> Option<Handle<ConcurrencyLimitLayer>> {
        Some(self.0.preset::<Automatic>()?.slots.handle())
    }

    /// The memory limit of [`Limits::automatic`].
    pub fn memory(&self) -> Option<Handle<MemoryLayer>> {
        Some(self.0.preset::<Automatic>()?.memory.handle())
    }
}

#[derive(Clone)]
struct Automatic {
    slots: ConcurrencyLimitLayer,
    memory: MemoryLayer,
}

impl Automatic {
    fn new() -> Self {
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

    fn tenant(self, key: impl KeyExtractor) -> Self {
        let key = match key.two_levels() {
            Some(both) => both.clone(),
            None => Address::new().then(key),
        };
        Self {
            slots: self.slots.fair_by(key.clone()),
            memory: self.memory.fair_by(key),
        }
    }

    fn max_wait(self, max_wait: Duration) -> Self {
        self.memory.handle().set_max_hold(max_wait);
        Self {
            slots: self.slots.queue(QUEUE, max_wait),
            ..self
        }
    }

    fn put_in(self, limits: Limits) -> Limits {
        let both: [Arc<dyn Limit>; 2] =
            [Arc::new(self.slots.clone()), Arc::new(self.memory.clone())];
        limits.with_preset(self, both)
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
