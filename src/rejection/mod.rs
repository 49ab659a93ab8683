//! Why a request was refused, and the response that says so.

mod format;
mod grpc;
mod quota_headers;
mod reason;
mod responder;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use crate::limiter::{Denied, Level};

pub use format::Format;
pub use quota_headers::QuotaHeaders;
pub use reason::Reason;
pub use responder::ResponseMapper;

pub(crate) use grpc::{Protocol, http_status_of_grpc};
pub(crate) use quota_headers::{HeaderSink, QuotaReport, QuotaText, Unit};
pub(crate) use responder::{Refused, Responder};

/// A refusal. It is in the extensions of the response that reports it.
///
/// A handler that calls a limiter itself can return one too, on axum:
///
/// ```
/// use tower_weir::{Quota, RateLimiter, Reason, Rejection};
///
/// fn write(shard: &RateLimiter) -> Result<&'static str, Rejection> {
///     shard.check(1)?;
///     Ok("stored")
/// }
///
/// let shard = RateLimiter::new(Quota::per_hour(1));
/// assert!(write(&shard).is_ok());
/// assert_eq!(write(&shard).unwrap_err().reason(), Reason::RateLimited);
/// ```
#[derive(Clone, Debug)]
pub struct Rejection(Arc<Details>);

#[derive(Debug)]
pub(crate) struct Details {
    pub reason: Reason,
    /// Set where the user chose one.
    pub status: Option<StatusCode>,
    pub limit: Arc<str>,
    pub message: String,
    pub retry_after: Option<Duration>,
    pub level: Option<(Level, Unit)>,
    /// The request has made work before it was refused, so limits further out keep its tokens.
    pub is_charged: bool,
}

impl Rejection {
    /// Why the request was refused.
    pub fn reason(&self) -> Reason {
        self.0.reason
    }

    /// The reason's status, unless the limit sets its own.
    pub fn status(&self) -> StatusCode {
        self.0.status.unwrap_or(self.0.reason.status())
    }

    /// The name of the limit that refused.
    pub fn limit(&self) -> &str {
        &self.0.limit
    }

    /// A sentence for people. It holds no key and no other text from the client.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// When to try again; `None` if the same request can never pass.
    pub fn retry_after(&self) -> Option<Duration> {
        self.0.retry_after
    }

    fn retry_after_ms(&self) -> Option<u64> {
        self.retry_after_in(1_000_000)
    }

    fn retry_after_secs(&self) -> Option<u64> {
        self.retry_after_in(1_000_000_000)
    }

    /// Rounded up and never 0, so that a client which waits this long passes.
    fn retry_after_in(&self, unit: u64) -> Option<u64> {
        let wait = crate::limiter::nanos(self.0.retry_after?);
        Some(wait.div_ceil(unit).max(1))
    }

    pub(crate) fn is_charged(&self) -> bool {
        self.0.is_charged
    }

    /// Only for a rejection that has not been shared yet.
    #[cfg(feature = "policy")]
    pub(crate) fn set_charged(&mut self) {
        if let Some(details) = Arc::get_mut(&mut self.0) {
            details.is_charged = true;
        }
    }

    pub(crate) fn quota_report(&self) -> Option<QuotaReport<'_>> {
        let (level, unit) = self.0.level?;
        let limit = self.limit();
        Some(QuotaReport { limit, level, unit })
    }
}

impl From<Details> for Rejection {
    fn from(details: Details) -> Self {
        Self(Arc::new(details))
    }
}

impl From<Denied> for Rejection {
    fn from(denied: Denied) -> Self {
        Self::from(Details {
            is_charged: false,
            reason: match denied.retry_after() {
                Some(_) => Reason::RateLimited,
                None => Reason::CostExceedsBurst,
            },
            status: None,
            limit: "rate".into(),
            message: denied.to_string(),
            retry_after: denied.retry_after(),
            level: None,
        })
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.message())
    }
}

impl std::error::Error for Rejection {}

#[cfg(feature = "axum")]
impl axum::response::IntoResponse for Rejection {
    fn into_response(self) -> axum::response::Response {
        let response = Responder::default().respond(self, Protocol::Http);
        response.map(axum::body::Body::from)
    }
}
