//! Admission control for HTTP and gRPC services, as tower layers.
//!
//! ```
//! use std::time::Duration;
//! use axum::{Router, body::Body, http::Request, routing::post};
//! use tower::ServiceExt;
//! use tower_weir::key::ApiKey;
//! use tower_weir::{BodyLimitLayer, Limits, Quota, RateLimitLayer};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
//! let limits = Limits::automatic()
//!     .with(RateLimitLayer::new(Quota::per_minute(1)).per(ApiKey::new()).name("plan"))
//!     .with(BodyLimitLayer::new(1 << 20));
//! let app = Router::new().route("/search", post(async || "hits")).route_layer(limits.for_axum());
//!
//! let search = async || {
//!     let request = Request::post("/search").body(Body::empty()).unwrap();
//!     app.clone().oneshot(request).await.unwrap()
//! };
//! assert_eq!(search().await.status(), 200);
//! assert_eq!(search().await.headers()["retry-after"], "60");
//! tokio::time::advance(Duration::from_secs(60)).await;
//! assert_eq!(search().await.status(), 200);
//! # }
//! ```
//!
//! | Against | Use |
//! |---|---|
//! | Overload, with no number to choose | [`Limits::automatic`] |
//! | One client's flood | [`RateLimitLayer`], with a [key] |
//! | Queries that pile up | [`ConcurrencyLimitLayer`] |
//! | Oversized bodies | [`BodyLimitLayer`] |
//! | Too many bytes a second, in or out | [`ThroughputLayer`], [`DownloadLayer`] |
//! | Uploads that exhaust memory | [`MemoryLayer`] |
//! | Writes that outrun a job queue | [`BacklogLayer`] |
//! | Unwanted addresses | [`IpFilterLayer`] |
//! | What only your own code can tell | [`CheckLayer`] |
//! | Several of these, as one layer | [`Limits`] |
//! | Too many connections | [`listener`] |
//! | The same around any other service | [`any`] |
//! | The same with no service | [`RateLimiter`], [`KeyedRateLimiter`], [`ConcurrencyLimiter`] |
//!
//! # What all layers have in common
//!
//! - A layer is one limit. Its clones, and every route, connection and worker that it is applied
//!   to, share it. Set its options before you clone it, and call the constructor again for a
//!   second limit. Set on a clone, `name`, `watch`, `status`, `message`, `blocked_by`, `max_keys`,
//!   address lists, backlog signals and most options of the memory layer change the original too,
//!   with a warning. The rest, such as `per`, `cost` and `queue`, apply to that clone's requests.
//! - A refusal is a response, not an error, and has a [`Rejection`] in its extensions. What outer
//!   layers took for a refused request goes back.
//! - Each has a name, a watch mode, an exemption test, and a [`Handle`] that reads its [`Stats`]
//!   and changes it while it runs.
//! - A [`Report`] tells the handler, and the request's `tracing` span, what happened to it.
//! - A limit that is made while tokio's clock is paused follows that clock, as in
//!   `#[tokio::test(start_paused = true)]`. Tests of your limits need no real sleep.
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `axum` (default) | The peer address on axum, `for_axum()`, and a [`Rejection`] as a handler's error |
//! | `actix` | Every layer as actix-web middleware |
//! | `tonic` | The peer address on tonic |
//! | `policy` | Named limits from a file, aware of search engines |
//! | `redis` | Limits that hold across a fleet |
//! | `jwt` | Claims of verified tokens as a policy's keys and plans |
//! | `admin` | An admin API, Prometheus text, an access log and a status page |
//! | `metrics` | The figures through the `metrics` facade |
//! | `gateway` | The binary `weir-gateway`, a reverse proxy that applies a policy |
//! | `serde` | [`Quota`], [`AddressList`] and the option enums in your own settings; [`Stats`] as output |

#![forbid(unsafe_code)]
#![cfg_attr(docsrs, feature(doc_cfg))]

#[cfg(feature = "actix")]
pub mod actix;
#[cfg(feature = "admin")]
pub mod admin;
pub mod any;
pub mod key;
pub mod listener;
#[cfg(feature = "metrics")]
pub mod metrics;
#[cfg(feature = "policy")]
pub mod policy;
#[cfg(feature = "redis")]
pub mod store;

mod algorithm;
#[cfg(all(feature = "policy", feature = "redis"))]
mod fleet;
mod layers;
mod limits;
mod middleware;
mod probe;
mod rejection;
mod request;
#[cfg(feature = "policy")]
mod search;
mod settings;
#[cfg(any(feature = "admin", feature = "metrics", feature = "serde"))]
mod stats;
#[cfg(feature = "policy")]
mod text;

pub use algorithm::{
    Adaptive, Criticality, Denied, KeyedRateLimiter, Percentiles, Quota, QuotaAdvice, RateLimiter,
};
pub use any::limiter::{ConcurrencyLimiter, Permit};
pub use layers::address::IpFilterLayer;
pub use layers::backlog::BacklogLayer;
pub use layers::body::BodyLimitLayer;
pub use layers::check::CheckLayer;
pub use layers::concurrency::ConcurrencyLimitLayer;
pub use layers::download::DownloadLayer;
pub use layers::memory::MemoryLayer;
pub use layers::rate::RateLimitLayer;
pub use layers::throughput::ThroughputLayer;
pub use limits::backlog::{JobTicket, JobTracker, Signal};
pub use limits::check::Verdict;
pub use limits::memory::OnTimeout;
#[cfg(any(feature = "policy", feature = "redis"))]
pub use limits::store::OnFailure;
pub use middleware::handle::Handle;
pub use middleware::limit::LimitLayer;
pub use middleware::options::{
    Advice, Allowance, Balance, EmergencyBlock, Holder, MemoryStats, Report, Slot, SlotAdvice,
    Stats, Usage, UsageAlert,
};
pub use middleware::service;
pub use middleware::stack::{IntoLimit, Limits};
pub use probe::{MemoryProbe, MemoryReading};
pub use rejection::{Format, QuotaHeaders, Reason, Rejection, ResponseMapper};
pub use request::{AddressError, AddressList, Exempt, RequestHead};
pub use settings::ParseError;

/// Compiles and runs the Rust in the manual.
#[cfg(all(doctest, feature = "actix", feature = "admin", feature = "tonic"))]
mod manual {
    macro_rules! pages {
        ($($page:ident: $path:literal,)*) => {$(
            #[doc = include_str!($path)]
            mod $page {}
        )*};
    }

    pages! {
        readme: "../README.md",
        frameworks: "../docs/frameworks.md",
        guide: "../docs/guide.md",
        keys: "../docs/keys.md",
        layers: "../docs/layers.md",
        memory: "../docs/memory.md",
        overload: "../docs/overload.md",
        plans: "../docs/plans.md",
        policies: "../docs/policies.md",
        refusals: "../docs/refusals.md",
        moving: "../docs/moving.md",
    }

    #[cfg(feature = "redis")]
    pages! {
        fleets: "../docs/fleets.md",
        redis: "../docs/redis.md",
    }
}
