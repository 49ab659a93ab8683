//! What happened to one request, for its handler and its `tracing` span.

use std::time::Duration;

use http::{Extensions, Request};
use tracing::Span;
use tracing::field::Empty;

use crate::rejection::Rejection;

/// What happened to a request on its way through the limits, in all layers together.
///
/// It is an extractor on axum and on actix-web. Elsewhere, as on tonic, use [`of`](Self::of).
///
/// ```
/// use axum::{Router, body::Body, http::Request, routing::get};
/// use tower::ServiceExt;
/// use tower_weir::{Quota, RateLimitLayer, Report};
///
/// async fn search(report: Report) -> String {
///     let over: Vec<_> = report.would_refuse().iter().map(|it| it.limit()).collect();
///     format!("waited {:?}, over {over:?}", report.waited())
/// }
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let trial = RateLimitLayer::new(Quota::per_second(0)).name("trial").watch(true);
/// let app = Router::new().route("/", get(search)).route_layer(trial);
///
/// let response = app.oneshot(Request::new(Body::empty())).await.unwrap();
/// let body = axum::body::to_bytes(response.into_body(), 1_000).await.unwrap();
/// assert_eq!(body, r#"waited 0ns, over ["trial"]"#);
/// # }
/// ```
#[derive(Clone, Debug, Default)]
pub struct Report {
    pub(crate) waited: Duration,
    pub(crate) would_refuse: Vec<Rejection>,
}

impl Report {
    /// The report in a request's extensions. It is there only if it has something to say, so
    /// without one this gives an empty report.
    #[must_use]
    pub fn of(extensions: &Extensions) -> Self {
        extensions.get().cloned().unwrap_or_default()
    }

    /// How long the request waited for a shared store, checks, tokens, the backlog, memory and
    /// slots. The time that its own body took is not in it.
    #[must_use]
    pub fn waited(&self) -> Duration {
        self.waited
    }

    /// The refusals that limits in watch mode had for it, up to the call of the handler.
    #[must_use]
    pub fn would_refuse(&self) -> &[Rejection] {
        &self.would_refuse
    }

    /// A span for a request, with the fields that the limits fill in on the current span. Give it to
    /// `make_span_with` of tower-http's `TraceLayer`, or declare the same fields in a span of your own.
    ///
    /// | Field | Is |
    /// |---|---|
    /// | `weir.limit`, `weir.reason` | The limit that refused the request, and its reason |
    /// | `weir.waited_ms` | As [`waited`](Self::waited), for a refused request too |
    /// | `weir.would_refuse` | The names of the watching limits that would have refused it |
    ///
    /// It also has the method and the path. The query is left out, since it can hold an API key.
    pub fn make_span<B>(request: &Request<B>) -> Span {
        tracing::info_span!(
            "request",
            method = %request.method(),
            path = request.uri().path(),
            weir.limit = Empty,
            weir.reason = Empty,
            weir.waited_ms = Empty,
            weir.would_refuse = Empty,
        )
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.waited.is_zero() && self.would_refuse.is_empty()
    }

    /// Adds it to the report of the layers further out, and puts what is new on the current span.
    pub(crate) fn record_after(self, mut outer: Self) -> Self {
        let span = Span::current();
        if !self.waited.is_zero() {
            outer.waited += self.waited;
            span.record("weir.waited_ms", outer.waited.as_micros() as f64 / 1e3);
        }
        if !self.would_refuse.is_empty() {
            outer.would_refuse.extend(self.would_refuse);
            let names: Vec<_> = outer.would_refuse.iter().map(Rejection::limit).collect();
            span.record("weir.would_refuse", names.join(","));
        }
        outer
    }
}

pub(super) fn record_refusal(rejection: &Rejection) {
    Span::current()
        .record("weir.limit", rejection.limit())
        .record("weir.reason", rejection.reason().code());
}

#[cfg(feature = "axum")]
impl<S: Sync> axum::extract::FromRequestParts<S> for Report {
    type Rejection = std::convert::Infallible;

    async fn from_request_parts(
        parts: &mut http::request::Parts,
        _: &S,
    ) -> Result<Self, Self::Rejection> {
        Ok(Self::of(&parts.extensions))
    }
}
