//! Rate and concurrency limits around a service of any request type, such as an HTTP client or a
//! `Service<Job>`.
//!
//! Set the limit up as usual, and call `for_any()` last. Closures then read the key and the cost
//! from your own requests. A refusal is an error, which downcasts to a [`Rejection`](crate::Rejection).
//!
//! ```
//! use std::time::Duration;
//! use tower::{BoxError, ServiceBuilder, ServiceExt};
//! use tower_weir::{ConcurrencyLimitLayer, Quota, RateLimitLayer, Reason, Rejection};
//!
//! struct Job {
//!     tenant: &'static str,
//!     rows: u64,
//! }
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
//! let rows = RateLimitLayer::new(Quota::per_second(100)).for_any();
//! let workers = ConcurrencyLimitLayer::new(4).queue(1_000, Duration::MAX).for_any();
//! let jobs = ServiceBuilder::new()
//!     .layer(rows.per(|job: &Job| job.tenant).cost(|job| job.rows))
//!     .layer(workers.fair_by(|job: &Job| job.tenant))
//!     .service_fn(async |job: Job| Ok::<_, BoxError>(job.rows));
//!
//! let run = async |tenant| jobs.clone().oneshot(Job { tenant, rows: 80 }).await;
//! assert_eq!(run("acme").await.unwrap(), 80);
//! let rejection = run("acme").await.unwrap_err().downcast::<Rejection>().unwrap();
//! assert_eq!(rejection.reason(), Reason::RateLimited);
//! assert_eq!(rejection.retry_after(), Some(Duration::from_millis(600)));
//! assert!(run("globex").await.is_ok());
//! # }
//! ```
//!
//! With a `queue`, calls wait instead, and `Duration::MAX` has them wait as long as it takes. The
//! name, watch mode, handle, block and store of the limit all apply. A slot is held until the
//! service's future ends. The service must be `Clone`; tower's `Buffer` makes any service so.
//!
//! A key is returned by value: for a `String` field, clone it or return a hash of it. The handle
//! cannot read or reset one key.
//!
//! A call that a limit further in refuses costs nothing, and one that fails stays charged. Options that read an
//! HTTP request do nothing before `for_any()`, and log a warning. `weights`, `criticality`, `quota_by`, `give_slot`
//! and `give_allowance` have no form after it.

mod ending;
mod layer;
pub(crate) mod limiter;
mod service;

pub use layer::AnyLayer;
pub use service::{AnyWeir, ResponseFuture};
