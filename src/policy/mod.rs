//! Named limits from a file or from code, aware of search engines, and changed while running.
//!
//! ```
//! use axum::{Router, body::Body, http::Request, routing::post};
//! use tower::ServiceExt;
//! use tower_weir::policy::{Policy, PolicyLayer};
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tower::BoxError> {
//! let policy = Policy::from_toml(
//!     r#"
//!     engine = "elasticsearch"
//!
//!     [limits.log-ingest]
//!     match = { action = "write", index = "logs-*" }
//!     per = "index"
//!     operations = "1/min"
//!     "#,
//! )?;
//! let app = Router::new()
//!     .route("/_bulk", post(|| async { "stored" }))
//!     .layer(PolicyLayer::new(policy)?);
//!
//! for (index, status) in [("logs-a", 200), ("logs-a", 429), ("logs-b", 200)] {
//!     let bulk = format!("{{\"index\":{{\"_index\":\"{index}\"}}}}\n{{}}\n");
//!     let request = Request::post("/_bulk").body(Body::from(bulk))?;
//!     assert_eq!(app.clone().oneshot(request).await?.status(), status);
//! }
//! # Ok(()) }
//! ```

pub(crate) mod bans;
mod follow;
mod handle;
pub(crate) mod identity;
mod info;
mod layer;
mod log;
mod membership;
mod one_key;
mod pattern;
#[cfg(any(feature = "admin", feature = "redis"))]
mod problems;
mod reload;
mod runtime;
pub(crate) mod spec;

pub use crate::search::{Action, Engine};
pub use follow::{EngineStats, FollowedEngine};
pub use handle::{PolicyHandle, PolicyStats};
pub use info::RequestInfo;
pub use layer::PolicyLayer;
#[cfg(any(feature = "admin", feature = "metrics", feature = "serde"))]
pub(crate) use reload::ReloadStats;
pub use spec::{Limit, LimitBuilder, Policy, PolicyBuilder, PolicyError};

#[cfg(feature = "redis")]
pub(crate) use membership::{Change, Fleet};
#[cfg(any(feature = "admin", feature = "redis"))]
pub(crate) use membership::{ClientLists, Observed};
#[cfg(feature = "admin")]
pub(crate) use {
    membership::{ClientCounts, MAX_OBSERVED_CLIENTS},
    runtime::ActivePolicy,
};
