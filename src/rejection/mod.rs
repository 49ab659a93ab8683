//! Why a request was refused, and the response that says so.

mod format;
mod grpc;
mod mapper;
mod quota_headers;
mod reason;
mod responder;
mod response_head;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use crate::algorithm::{Denied, Level};

pub use format::Format;
pub use mapper::ResponseMapper;
pub use quota_headers::QuotaHeaders;
pub use reason::Reason;

pub(crate) use grpc::Protocol;
#[cfg(feature = "axum")]
pub(crate) use mapper::axum_mapper;
pub(crate) use mapper::{Mapper, RestOfBody};
pub(crate) use quota_headers::{QuotaReport, Unit};
pub(crate) use responder::{Refused, Responder, Unshaped};
pub(crate) use response_head::ResponseHead;

/// A refusal. It is in the extensions of the response that reports it.
///
/// A handler can return one too, from a limiter or from [`new`](Self::new). It then costs nothing
/// in the layers around the handler, and gets the format of the nearest that has one.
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

#[derive(Clone, Debug)]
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
    /// A refusal of your own, by the limit called `limit`. The message goes to the client.
    ///
    /// It has the reason's status. With a 429 or a 503, the client is told to retry in a second.
    ///
    /// ```
    /// use axum::{Router, body::Body, http::Request, routing::post};
    /// use tower::ServiceExt;
    /// use tower_weir::{Format, Quota, RateLimitLayer, Reason, Rejection};
    ///
    /// async fn write() -> Result<(), Rejection> {
    ///     Err(Rejection::new(Reason::Backlog, "merges", "the shard is merging"))
    /// }
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let plan = RateLimitLayer::new(Quota::per_day(1)).mapper(Format::Algolia);
    /// let app = Router::new().route("/", post(write)).route_layer(plan);
    /// for _ in 0..2 {
    ///     let request = Request::post("/").body(Body::empty()).unwrap();
    ///     let response = app.clone().oneshot(request).await.unwrap();
    ///     let body = axum::body::to_bytes(response.into_body(), 1_000).await.unwrap();
    ///     assert_eq!(body, r#"{"message":"the shard is merging","status":429}"#);
    /// }
    /// # }
    /// ```
    #[must_use]
    pub fn new(reason: Reason, limit: &str, message: impl Into<String>) -> Self {
        let passes_later = matches!(reason.status().as_u16(), 429 | 503);
        Self::from(Details {
            reason,
            status: None,
            limit: limit.into(),
            message: message.into(),
            retry_after: passes_later.then_some(Duration::from_secs(1)),
            level: None,
            is_charged: false,
        })
    }

    /// Sets when the client should try again.
    #[must_use]
    pub fn with_retry_after(mut self, wait: Duration) -> Self {
        self.details_mut().retry_after = Some(wait);
        self
    }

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
        let wait = crate::algorithm::nanos(self.0.retry_after?);
        Some(wait.div_ceil(unit).max(1))
    }

    pub(crate) fn is_charged(&self) -> bool {
        self.0.is_charged
    }

    pub(crate) fn details_mut(&mut self) -> &mut Details {
        Arc::make_mut(&mut self.0)
    }

    pub(crate) fn quota_report(&self) -> Option<QuotaReport<'_>> {
        let (level, unit) = self.0.level.as_ref()?;
        let (limit, unit) = (self.limit(), *unit);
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

/// For a service on plain hyper.
impl<B: From<bytes::Bytes>> From<Rejection> for http::Response<B> {
    fn from(rejection: Rejection) -> Self {
        Responder::for_handler(rejection).map(B::from)
    }
}

#[cfg(feature = "axum")]
impl axum::response::IntoResponse for Rejection {
    fn into_response(self) -> axum::response::Response {
        self.into()
    }
}
