//! The operator's side: an API, statistics, bans, advice, an access log and a status page.
//!
//! [`Admin::router`] serves them, and [`Admin::layer`] watches the traffic. Give the router a
//! listener of its own, outside every limit, so that it answers when nothing else does.
//! Open its root in a browser for the page. The JSON routes behind that, such as `/stats`, `/clients`,
//! `/limits`, `/bans` and `/block`, take the token as `Authorization: Bearer`, as does `/metrics`.
//!
//! ```
//! use axum::{Router, body::Body, http::Request, routing::get};
//! use tower::ServiceExt;
//! use tower_weir::{Quota, RateLimitLayer, admin::Admin};
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tower::BoxError> {
//! let plan = RateLimitLayer::new(Quota::per_second(20)).name("plan");
//! let admin = Admin::with_token("s3cret")?.limit(plan.handle());
//! let app = Router::new()
//!     .route("/search", get(|| async { "hits" }))
//!     .layer(plan)
//!     .layer(admin.layer());
//!
//! let block = Request::put("/block")
//!     .header("authorization", "Bearer s3cret")
//!     .body(Body::from(r#"{"enabled":true}"#))?;
//! assert_eq!(admin.router().oneshot(block).await?.status(), 200);
//!
//! let search = Request::get("/search").body(Body::empty())?;
//! assert_eq!(app.oneshot(search).await?.status(), 503);
//! # Ok(()) }
//! ```

mod api;
mod bans;
mod history;
mod page;
mod prometheus;
mod state;
mod token;
mod traffic;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::{fmt, io};

use crate::key::ClientIp;
use crate::listener::ConnectionLimit;
use crate::middleware::options::Callback;
use crate::policy::{Action, MAX_OBSERVED_CLIENTS, Observed, PolicyHandle};
use crate::{EmergencyBlock, Handle, LimitLayer, RequestHead, Stats};
use state::State;
use token::Token;
use traffic::Identify;

pub use token::TokenError;
pub use traffic::TrafficLayer;

/// What an operator can see and change. Clones share it.
///
/// Register the limits first, then take the [`router`](Self::router) and the
/// [`layer`](Self::layer).
#[derive(Clone)]
pub struct Admin {
    state: Arc<State>,
    identify: Identify,
}

impl Admin {
    /// Every route but the page needs `Authorization: Bearer TOKEN`.
    ///
    /// It fails if the token is empty, or if a client could not send it in a header.
    ///
    /// ```
    /// use tower_weir::admin::Admin;
    ///
    /// assert!(Admin::with_token("s3cret").is_ok());
    /// assert!(Admin::with_token("").is_err());
    /// ```
    pub fn with_token(token: impl Into<String>) -> Result<Self, TokenError> {
        Token::new(token.into()).map(|token| Self::new(Some(token)))
    }

    /// No route checks anything, because you put your own authentication around the router.
    /// Whoever reaches it can lift every limit, or block all traffic.
    #[must_use]
    pub fn guarded_by_own_auth() -> Self {
        Self::new(None)
    }

    /// Shows and changes this policy, and takes over its emergency block. A second call replaces
    /// the first.
    #[must_use]
    pub fn policy(mut self, policy: &PolicyHandle) -> Self {
        self.state.change(|controls| {
            controls.sources.policy = Some(policy.clone());
            controls.block = policy.block().clone();
            for layer in controls.sources.layers.values() {
                controls
                    .block
                    .add_follower(&layer.options().counters.switch);
            }
        });
        let state = Arc::downgrade(&self.state);
        policy.observe_with(move || {
            let state = state.upgrade()?;
            let snapshot = state.snapshot();
            let is_shown = |(name, stats): &(&str, &Stats)| {
                stats.rejected > 0 || snapshot.limits.contains_key(*name)
            };
            let limits = snapshot.every_limit().filter(is_shown);
            Some(Observed {
                limits: limits
                    .map(|(name, stats)| (name.to_owned(), stats.clone()))
                    .collect(),
                clients: state.traffic.busiest_clients(MAX_OBSERVED_CLIENTS),
                problems: state.problems(),
            })
        });
        self.identify.policy = Some(policy.clone());
        self
    }

    /// Shows a single layer, lets operators switch it between watching and enforcing, and makes it
    /// follow the [block](Self::block).
    ///
    /// A second layer of the same name is shown as `name#2`, and one that has the name of a limit
    /// in the policy as `name#code`.
    #[must_use]
    pub fn limit<L: LimitLayer>(self, handle: Handle<L>) -> Self {
        self.state.change(|controls| {
            controls
                .block
                .add_follower(&handle.0.options().counters.switch);
            controls.sources.add_layer(handle);
        });
        self
    }

    /// Shows the figures of connections. A second call replaces the first.
    #[must_use]
    pub fn connections(self, limit: &ConnectionLimit) -> Self {
        self.state
            .change(|controls| controls.sources.connections = Some(limit.clone()));
        self
    }

    /// Shows the figures of a store that single layers use. Default: the policy's store.
    #[cfg(feature = "redis")]
    #[must_use]
    pub fn store(self, store: &crate::store::RedisStore) -> Self {
        self.state
            .change(|controls| controls.sources.store = Some(store.clone()));
        self
    }

    /// Adds what your service knows to be wrong to the page's headline, on every instance of a
    /// fleet. `read` is called about once a second, and gives a sentence for each problem, such as
    /// "The database is away: connection refused". What follows the first colon is shown smaller.
    #[must_use]
    pub fn problems(self, read: impl Fn() -> Vec<String> + Send + Sync + 'static) -> Self {
        self.state
            .change(|controls| controls.problems.push(Arc::new(read)));
        self
    }

    /// How the layer finds a client's address. Default: as the policy does, or else the socket's
    /// peer.
    #[must_use]
    pub fn client_ip(mut self, client: ClientIp) -> Self {
        self.identify.client = Some(client);
        self
    }

    /// How the layer tells searches from writes. `action` must not use the policy's handle.
    ///
    /// Default: by the routes of the policy's engine. Without one, a path that ends in `search` or
    /// `query` is a search, and any other `POST`, `PUT`, `PATCH` or `DELETE` is a write.
    #[must_use]
    pub fn action(
        mut self,
        action: impl Fn(&RequestHead<'_>) -> Action + Send + Sync + 'static,
    ) -> Self {
        self.identify.action = Callback::some(action);
        self
    }

    /// Appends a line of JSON to this file for every request that the layer sees.
    ///
    /// A thread does the writing. Lines that it cannot keep up with, or cannot write, are dropped
    /// and counted. It fails if the file cannot be opened, or if there is one already.
    pub fn access_log_file(self, path: impl AsRef<Path>) -> io::Result<Self> {
        self.state.traffic.log.write_to(path.as_ref())?;
        Ok(self)
    }

    /// Opens [that file](Self::access_log_file) again, as after a rotation. This blocks. After an
    /// error, lines still go to the old one.
    pub fn reopen_access_log(&self) -> io::Result<()> {
        self.state.traffic.log.reopen()
    }

    /// The block that `/block` switches: the [policy](Self::policy)'s, once there is one.
    pub fn block(&self) -> EmergencyBlock {
        self.state.controls().block.clone()
    }

    /// The API and the page. It can be nested under a prefix.
    ///
    /// The history is kept from the first call until this and all its routers are dropped. That call
    /// also has the limits sample their traffic, for advice.
    pub fn router<S: Clone + Send + Sync + 'static>(&self) -> axum::Router<S> {
        self.state.keep_history();
        self.state.sample_for_advice();
        api::router(self.state.clone())
    }

    /// The layer that names clients, and feeds the access log. Put it outside every limit. An app
    /// with no policy also needs it for bans.
    pub fn layer(&self) -> TrafficLayer {
        let State { traffic, bans, .. } = &*self.state;
        bans.has_layer.store(true, Relaxed);
        TrafficLayer::new(traffic.clone(), self.identify.clone(), bans.clone())
    }

    fn new(token: Option<Token>) -> Self {
        Self {
            state: Arc::new(State::new(token)),
            identify: Identify::default(),
        }
    }
}

impl fmt::Debug for Admin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admin")
            .field("sources", &self.state.controls().sources)
            .finish_non_exhaustive()
    }
}
